package frr

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp"

	"epe-agent/internal/epe"
)

// The files in testdata are real output of FRR 8.4.4 and 10.3, less the objects
// of statistics and capabilities.
func sample(t testing.TB, name string) string {
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

type bgpd struct{ summary, vrfs, config, neighbors string }

func frr84(t testing.TB) bgpd {
	return bgpd{sample(t, "8.4-summary.json"), sample(t, "8.4-vrfs.json"), sample(t, "8.4-config.txt"), sample(t, "8.4-neighbors.json")}
}

func (b *bgpd) ask(command string, parse func(io.Reader) error) error {
	reply, known := map[string]string{
		"show bgp vrf all summary json": b.summary, "show bgp vrfs json": b.vrfs,
		"show running-config": b.config, "show bgp vrf all neighbors json": b.neighbors, "enable": "",
	}[command]
	if !known {
		return errRefused
	}
	return parse(strings.NewReader(reply))
}

func describe(router *epe.Router) map[string]string {
	all := map[string]string{"": fmt.Sprint(router.ID, " ", router.ASN, " ", router.MemberASN)}
	for _, s := range router.Sessions {
		text := fmt.Sprint(s.State, " AS", s.ASN)
		if s.Up() {
			text += fmt.Sprint(" ", s.RouterID, " ", s.Local, ">", s.Address)
		}
		for _, mark := range []struct {
			set  bool
			word string
		}{{s.Internal, "iBGP"}, {s.Member, "member"}, {s.Unclassified, "unclassified"}, {s.Interface != "", "on " + s.Interface}, {s.Group != "", "in " + s.Group}} {
			if mark.set {
				text += " " + mark.word
			}
		}
		all[s.Neighbor] = text
	}
	return all
}

func expect(t *testing.T, r *reader, want map[string]string) {
	t.Helper()
	router, err := r.poll()
	if err != nil {
		t.Fatal(err)
	}
	all, got := describe(router), map[string]string{}
	for name := range want {
		got[name] = all[name]
	}
	if diff := cmp.Diff(want, got); len(want) > 0 && diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestEveryKindOfNeighborIn84(t *testing.T) {
	b := frr84(t)
	r := &reader{ask: b.ask}
	expect(t, r, map[string]string{
		"":              "203.0.113.1 65001 0",
		"192.0.2.2":     "Established AS65101 203.0.113.2 192.0.2.1>192.0.2.2 in TRANSIT",
		"2001:db8:1::2": "Established AS65101 203.0.113.2 2001:db8:1::1>2001:db8:1::2 in TRANSIT",
		"e2":            "Established AS65101 203.0.113.2 fe80::fc61:60ff:fe99:b25f>fe80::a864:4cff:fe54:1ec8 on e2",
		"e7":            "Established AS4200000001 203.0.113.3 192.0.2.17>192.0.2.18 on e7",
		"192.0.2.6":     "Established AS4200000001 203.0.113.3 192.0.2.5>192.0.2.6",
		"192.0.2.10":    "Established AS4200000001 203.0.113.3 192.0.2.9>192.0.2.10 in DYN",
		"192.0.2.14":    "Established AS65001 203.0.113.4 192.0.2.13>192.0.2.14 iBGP",
		"203.0.113.2":   "Established AS65101 203.0.113.2 203.0.113.1>203.0.113.2",
		"192.0.2.200":   "Active AS0",
		"192.0.2.201":   "shut down AS65201",
		"fe80::2%e3":    "Active AS65101 on e3",
		"vrfName":       "",
	})
	if before := r.router; func() *epe.Router { again, _ := r.poll(); return again }() != before {
		t.Error("a poll that finds no change gives a new router")
	}

	// In graceful restart FRR forgets what the SID needs, and we do not.
	b.summary, b.neighbors = strings.ReplaceAll(b.summary, `"Established"`, `"Active"`), sample(t, "8.4-neighbors-restarting.json")
	expect(t, r, map[string]string{
		"192.0.2.2":  "restarting AS65101 203.0.113.2 192.0.2.1>192.0.2.2 in TRANSIT",
		"192.0.2.14": "Idle AS65001 iBGP", "2001:db8:9::2": "Active AS65300",
	})
	b.neighbors = sample(t, "8.4-neighbors-down.json") // with the summary as it was
	expect(t, r, map[string]string{"192.0.2.2": "Active AS65101 in TRANSIT", "192.0.2.10": ""})
	if id := r.sessions[neighborKey{"default", "192.0.2.2"}].RouterID; id.String() != "203.0.113.2" {
		t.Errorf("a session that is down has the router ID %s", id)
	}
}

func TestConfederation(t *testing.T) {
	b := frr84(t)
	b.config, b.neighbors = sample(t, "8.4-config-confederation.txt"), sample(t, "8.4-neighbors-confederation.json")
	expect(t, &reader{ask: b.ask}, map[string]string{
		"":            "203.0.113.1 65000 65001",
		"192.0.2.6":   "Established AS4200000001 203.0.113.3 192.0.2.5>192.0.2.6",
		"192.0.2.14":  "Established AS65002 203.0.113.4 192.0.2.13>192.0.2.14 member",
		"192.0.2.200": "Active AS0 unclassified",
	})
}

func TestASDotIn103(t *testing.T) {
	b := bgpd{sample(t, "10.3-summary.json"), sample(t, "10.3-vrfs.json"), "router bgp 64086.59905 as-notation dot\n", sample(t, "10.3-neighbors.json")}
	expect(t, &reader{ask: b.ask}, map[string]string{
		"":           "203.0.113.1 4200000001 0",
		"192.0.2.2":  "Established AS4200000099 203.0.113.2 192.0.2.1>192.0.2.2",
		"192.0.2.77": "Active AS64510",
	})
}

func TestViewsAreLeftOut(t *testing.T) {
	b := frr84(t)
	b.config += "router bgp 65001 view V1\n neighbor 192.0.2.99 remote-as 7\nexit\n"
	b.neighbors = sample(t, "8.4-neighbors-with-view.json")
	router, err := (&reader{ask: b.ask}).poll()
	if err != nil || len(router.Sessions) == 0 || slices.ContainsFunc(router.Sessions, func(s epe.Session) bool { return s.VRF != "default" }) {
		t.Errorf("got %v, %v", router, err)
	}
}

func TestABadReplyIsAnErrorAndNotAnEmptyList(t *testing.T) {
	for _, bad := range []string{"", "null", "% Unknown command", `{"default":`, `{"warning":"busy"}`, `[]`} {
		for _, spoil := range []func(*bgpd){func(b *bgpd) { b.summary = bad }, func(b *bgpd) { b.neighbors = bad }} {
			b := frr84(t)
			spoil(&b)
			if router, err := (&reader{ask: b.ask}).poll(); err == nil {
				t.Errorf("%q gives %v", bad, router)
			}
		}
	}
}

func TestWatchOutlastsAMissingAndAGarbledBGPD(t *testing.T) {
	dir, states := t.TempDir(), make(chan State)
	go Watch(t.Context(), dir, nil, func(s State) {
		select {
		case states <- s:
		case <-t.Context().Done():
		}
	})
	if s := <-states; s.Router != nil || s.Err == nil {
		t.Fatalf("without bgpd: %+v", s)
	}
	var current atomic.Pointer[bgpd]
	current.Store(new(frr84(t)))
	listener, err := net.Listen("unix", Socket(dir, "bgpd"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serve(conn, &current)
		}
	}()
	good := <-states
	if good.Err != nil || len(good.Router.Sessions) != 12 {
		t.Fatalf("with bgpd: %+v", good)
	}
	current.Store(&bgpd{summary: "{"})
	if s := <-states; s.Router != good.Router || s.Err == nil || s.Silent.IsZero() {
		t.Fatalf("with a garbled reply: %+v", s)
	}
	current.Store(&bgpd{summary: "{}", vrfs: `{"vrfs":{}}`, neighbors: "{}"})
	for s := <-states; !errors.Is(s.Err, errUnconfigured); s = <-states {
		if s.Router != good.Router {
			t.Fatalf("before bgpd has its configuration: %+v", s)
		}
	}
}

func serve(conn net.Conn, b *atomic.Pointer[bgpd]) {
	defer func() { _ = conn.Close() }()
	for in := bufio.NewReader(conn); ; {
		command, err := in.ReadString(0)
		if err != nil {
			return
		}
		err = b.Load().ask(strings.TrimSuffix(command, "\x00"), func(reply io.Reader) error {
			_, err := io.Copy(conn, reply)
			return err
		})
		_, _ = conn.Write([]byte{0, 0}) // the end comes in two pieces
		_, _ = conn.Write([]byte{0, map[bool]byte{false: 0, true: 2}[err != nil]})
	}
}

func TestLabelBlocks(t *testing.T) {
	got := parseBlocks("isisd", strings.NewReader("router isis 1\n segment-routing global-block 20000 29999 local-block 5000 5999\nmpls label dynamic-block 100 200\n"))
	if want := "[20000-29999 5000-5999 100-200]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func FuzzReplies(f *testing.F) {
	f.Add(sample(f, "10.3-summary.json"), sample(f, "10.3-vrfs.json"), sample(f, "8.4-config-confederation.txt"), sample(f, "10.3-neighbors.json"))
	f.Add("{}", "{}", "router bgp \n neighbor\n", `{"default":{"x":{"bgpState":"\u001b","nbrDesc":"\n"}}}`)
	f.Fuzz(func(t *testing.T, summary, vrfs, config, neighbors string) {
		parseBlocks("zebra", strings.NewReader(config))
		router, err := (&reader{ask: (&bgpd{summary, vrfs, config, neighbors}).ask}).poll()
		if err != nil {
			return
		}
		for _, s := range router.Sessions {
			if strings.ContainsAny(s.Description+s.State, "\x1b\n") {
				t.Fatalf("control characters came through: %+v", s)
			}
		}
	})
}
