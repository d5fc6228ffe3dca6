package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"epe-agent/internal/sr"
)

const minimal = "[[controller]]\naddress = \"192.0.2.100\"\n"

func load(t *testing.T, text string) (*Config, error) {
	dir := t.TempDir()
	for name, content := range map[string]string{"config.toml": text, "controller.key": "\uFEFFs3cret\r\n", "long.key": strings.Repeat("s3cret", 14)} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return Load(filepath.Join(dir, "config.toml"))
}

func examples(t testing.TB, page string) (blocks []string) {
	text, err := os.ReadFile("../../" + page)
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
		if !strings.Contains(match[1], "[global.config]") { // GoBGP's
			blocks = append(blocks, match[1])
		}
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no example", page)
	}
	return blocks
}

func TestTheManualsExamplesLoad(t *testing.T) {
	for _, page := range []string{"README.md", "docs/configuration.md", "docs/getting-started.md", "docs/policies.md", "docs/liveness.md", "docs/srv6.md"} {
		for _, example := range examples(t, page) {
			if _, err := load(t, example); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}

func TestAFileReadsTheSameHoweverItIsSavedOrTyped(t *testing.T) {
	const clean = "# café\n[[controller]]\naddress = \"2001:db8::64\"\nasn = 65546\nhold-time = \"90s\"\npassword-file = \"controller.key\"\n" +
		"[dataplane]\ncore-interfaces = [\"eth0\"]\n[labels]\nretain = \"48h\"\n[[peer]]\nmatch = { address = \"fe80::2\", interface = \"e1\" }\nlabel = 100\n"
	want, err := load(t, clean)
	if err != nil || want.Controllers[0].Session.Password != "s3cret" || want.Retain != 48*time.Hour {
		t.Fatalf("got %+v, %v", want, err)
	}
	if shown := fmt.Sprintf("%v %+v", want, want.Controllers); strings.Contains(shown, "s3cret") {
		t.Errorf("the password prints: %s", shown)
	}
	variants := []string{"\uFEFF" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), strings.ReplaceAll(clean, "\n", "\r"), strings.TrimSpace(clean)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, bom := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			wide, _ := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
			variants = append(variants, wide)
		}
	}
	for _, change := range [][2]string{
		{"é", "\xe9"}, {"asn = ", "asn\u00a0=\u00a0"}, {"65546", `"AS65546"`}, {"65546", `"1.10"`}, {"2001:db8::64", "2001:0DB8:0:0:0:0:0:0064"}, {"2001:db8::64", " [2001:db8::64] "},
		{`"90s"`, "90"}, {`"90s"`, `"1m 30s"`}, {"48h", "2d"}, {`["eth0"]`, `"eth0"`}, {"label = 100", `label = "100"`},
		{`"fe80::2", interface = "e1"`, `"FE80::2%e1"`}, {`address = "fe80::2"`, `prefix = "fe80::2/128"`}, {"[[controller]]", "[controller]"},
	} {
		variants = append(variants, strings.Replace(clean, change[0], change[1], 1))
	}
	for _, variant := range variants {
		if got, err := load(t, variant); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q reads as %+v, %v", variant, got, err)
		}
	}
}

var faults = map[string]string{
	"[srv6]\nlocator = \"10.0.0.0/16\"":                     "an IPv6 prefix of 16 to 112 bits",
	"[srv6]\nlocator = \"fc00::/120\"":                      "an IPv6 prefix of 16 to 112 bits",
	"[srv6]\nlocator = \"fc00::1/64\"":                      `want "fc00::/64"`,
	"[srv6]\nlocator = \"fc00::/64\"":                       "name those in dataplane.core-interfaces",
	"[srv6]\nlocator = \"fc00::/64\"\nsource = \"fc00::1\"": "it contains srv6.source",
	"[srv6]\nsource = \"fe80::1\"":                          "neither loopback nor link-local",
	`[[policy]]
	color = 1
	endpoint = "::"
	path = [{ segments = ["fc00::1", "fc00:::2"] }]`: `"fc00:::2" is not allowed; want an IP address`,
	"prot = 1":                                  `:3:1: controller[1].prot: unknown key; the keys here are address, port, asn`,
	"port = 70000":                              `:3:1: controller[1].port: 70000 is not allowed; want a whole number from 1 to 65535`,
	"asn = 1.10":                                `needs quotes, as in "1.10"`,
	"export = [\"peer-node\", \"x\"]":           `:3:24: controller[1].export[2]: "x" is not allowed; want one of "peer-node", "peer-adj"`,
	"hold-time = 2":                             "3 seconds or more",
	"source = \"2001:db8::1\"":                  "the same family",
	"listen = \"192.0.2.1\"":                    `such as "192.0.2.1:1790"`,
	"password-file = \"none\"":                  "no such file",
	"password-file = \"long.key\"":              "must hold one line of 1 to 80 bytes",
	"source = 192.0.2.1":                        ":3:",
	"address = \"192.0.2.1\"":                   "address",
	"\"\\u001b[2J\" = 1":                        `controller[1].\x1b[2J: unknown key`,
	minimal:                                     ":4:1: controller[2].address: the controller 192.0.2.100 appears twice (controller[1].address, line 2)",
	"[[controller]]":                            ":3:3: controller[2]: the key address is missing",
	"[labels]\nrange = [9, 5]":                  ":4:10: labels.range[1]: 9 is not allowed; want a whole number from 16 to 1048574",
	"[labels]\nrange = [99, 50]":                "the first label and the last",
	"[labels]\nrange = [100, 20000]":            "overlaps the SRGB",
	"[labels]\ndurable = \"no\"":                "want true or false",
	"[[peer]]\nlabel = 100":                     "must name one session",
	"[[peer]]\nmatch.address = \"10.0.0.1/24\"": `want "10.0.0.0/24" for the whole prefix, or "10.0.0.1" for the address alone`,
	"[[peer]]\nmatch.interface = \"e\"\nindex = 5\n[[set]]\nname = \"s\"\nmembers = [{}]\nindex = 5":                                                                  ":9:1: set[1].index: label 16005 is pinned twice (peer[1].index, line 5)",
	"[[peer]]\nmatch.interface = \"e\"\nlabel = 100\nadjacency-labels = { e = 100 }":                                                                                  ":6:22: peer[1].adjacency-labels.e: label 100 is pinned twice",
	"[[set]]\nname = \"s\"\nmembers = [\n  { asn = 1 },\n  { weight = 0 },\n]":                                                                                        ":7:5: set[1].members[2].weight: 0 is not allowed",
	"[[peer]]\nmatch.interface = \"e\"\nlabel = 100\n[[policy]]\ncolor = 1\nendpoint = \"::\"\npath = [{ binding-sid = 100, segments = [1] }]":                        "binding SID 100 is pinned twice (peer[1].label, line 5)",
	"[[policy]]\ncolor = 1\nendpoint = \"::\"\n[[policy.path]]\nsegments = [1]\nconstraints.metrics = [{ type = 1, optimize = true }, { type = 2, optimize = true }]": "optimized for one metric",
	"[[link]]\ninterface = \"e\"\nbandwidth = \"10GB\"":                                                                                                               "bits per second",
	"[dataplane]\ncore-interfaces = [\"../../ipv4\"]":                                                                                                                 "the name of one interface",
	"[[policy]]\ncolor = 1\nendpoint = \"::\"\n[[policy.path]]\nsegments = [1]\n[[policy.path]]\nsegments = [2]":                                                      ":8:10: policy[1].path[2]: two paths have discriminator 100",
	"[[policy]]\ncolor = 1\nendpoint = \"::\"\npath = [{ segments = [{ type = \"C\", node = \"::1\", remote-id = 1 }] }]":                                             "the keys here are type, label, node, algorithm, verify",
	"[[steer]]\ncolor = 1\nendpoint = \"::\"\nprefixes = [\"::/0\", \"0::/0\"]":                                                                                       "::/0 is steered twice",
}

func TestAFaultIsNamedWithItsPlace(t *testing.T) {
	for text, want := range faults {
		if _, err := load(t, minimal+text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
	for text, want := range map[string]string{"": "nothing to do", strings.Repeat("#", maxFile+1): "larger than 16384 KiB"} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for text := range faults {
		f.Add(minimal + text)
	}
	for _, example := range examples(f, "docs/configuration.md") {
		f.Add(example)
	}
	f.Fuzz(func(t *testing.T, text string) {
		// No key may name a file for the parser to read.
		_, err := Parse("fuzz", []byte(strings.NewReplacer("password", "x", `\`, "").Replace(text)))
		if err == nil {
			return
		}
		if message := strings.ReplaceAll(err.Error(), "\n", ""); message != sr.Printable(message) {
			t.Fatalf("the error is not printable: %q", message)
		}
	})
}
