package config

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func reference(t *testing.T) string {
	text, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTheReferenceExplainsEveryKey(t *testing.T) {
	page := reference(t)
	sources, _ := filepath.Glob("*.go")
	for _, name := range sources {
		source, _ := os.ReadFile(name)
		for _, key := range regexp.MustCompile(`\.(?:key|required)\("([a-z0-9-]+)"\)`).FindAllSubmatch(source, -1) {
			inRow, asHeading := "\\|.*`"+string(key[1])+"`", "### .*[\\[.]"+string(key[1])+"\\]"
			if !regexp.MustCompile("(?m)^(" + inRow + "|" + asHeading + ")").MatchString(page) {
				t.Errorf("the reference lacks %s", key[1])
			}
		}
	}
}

// required are the keys that a table cannot do without.
var required = map[string]string{
	"[[controller]]":       `address = "192.0.2.100"`,
	"[[exit]]":             `address = "192.0.2.50"` + "\nasn = 2",
	"[[set]]":              `name = "all"` + "\nmembers = [{}]",
	"[[link]]":             `interface = "eth0"`,
	"[[policy]]":           `endpoint = "::"` + "\ncolor = 1",
	"[[policy.path.list]]": `segments = [1]`,
	"[[steer]]":            `endpoint = "::"` + "\ncolor = 1\n" + `prefixes = ["::/0"]`,
}

func TestTheReferenceHasTheTrueDefaults(t *testing.T) {
	heading, row := regexp.MustCompile("^### `(.*)`"), regexp.MustCompile("^\\| `([a-z-]+)` \\| `([^a-z`][^`]*|true|false)` \\|")
	var stated, implied string
	for line := range strings.Lines(reference(t)) {
		if m := heading.FindStringSubmatch(line); m != nil {
			table := m[1] + "\n" + required[m[1]] + "\n"
			stated, implied = stated+table, implied+table
		} else if m := row.FindStringSubmatch(line); m != nil {
			stated += m[1] + " = " + m[2] + "\n"
		}
	}
	got, err := load(t, stated)
	if err != nil || strings.Count(stated, "\n")-strings.Count(implied, "\n") < 50 {
		t.Fatalf("%v in the reference's defaults:\n%s", err, stated)
	}
	if want, err := load(t, implied); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the reference's defaults are\n%+v, and the real ones\n%+v, %v", got, want, err)
	}
}
