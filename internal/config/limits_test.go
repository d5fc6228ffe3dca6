package config

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
)

// deepForms write a document that nests n levels deep, in each way that TOML has.
var deepForms = map[string]func(n int) string{
	"a dotted key":         func(n int) string { return dotted("a", n) + " = 1" },
	"quoted parts":         func(n int) string { return dotted(` "a.b" `, n) + " = 1" },
	"a table":              func(n int) string { return "[" + dotted("a", n) + "]" },
	"an array of tables":   func(n int) string { return "[[" + dotted("a", n) + "]]" },
	"a key in a table":     func(n int) string { return "[" + dotted("a", n/2) + "]\nx.y = 1\n" + dotted("b", n-n/2) + " = 1" },
	"arrays":               func(n int) string { return "a = " + nested("[", "1.5", "]", n-1) },
	"arrays over lines":    func(n int) string { return "a = " + nested("[ # ]\n[], ", "']'", "]", n-2) },
	"inline tables":        func(n int) string { return "a = " + nested("{a=", nested("[", "1", "]", (n-1)%2), "}", (n-1)/2) },
	"a key in an inline":   func(n int) string { return "a = [{ x.y = 1, " + dotted("b", n-3) + " = 1 }]" },
	"after tricky strings": func(n int) string { return `a = ["\"", '\', """x"""", '''#'''', ` + nested("[", "", "]", n-2) + "]" },
}

func dotted(part string, n int) string { return part + strings.Repeat("."+part, n-1) }

func nested(left, middle, right string, n int) string {
	return strings.Repeat(left, n) + middle + strings.Repeat(right, n)
}

func TestDepthIsRefusedInEveryForm(t *testing.T) {
	for name, form := range deepForms {
		for depth, want := range map[int]string{32: "unknown key", 33: "more than 32 levels deep", 1_000_000: "more than 32 levels deep"} {
			if _, err := Parse("f", []byte(form(depth))); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s, %d deep: got %.200v, want %q", name, depth, err, want)
			}
		}
	}
	if _, err := Parse("f", []byte("# a comment\n"+dotted("a", 30000)+" = 1")); !strings.HasPrefix(err.Error(), "f:2:66: ") {
		t.Errorf("the place is wrong in %q", err)
	}
}

func TestLongKeysAndManyKeysAreRefused(t *testing.T) {
	repeat := func(format string, n int) string {
		var text strings.Builder
		for i := range n {
			fmt.Fprintf(&text, format, i)
		}
		return text.String()
	}
	for text, want := range map[string]error{
		strings.Repeat("a", 256) + " = 1":                nil,
		strings.Repeat("a", 257) + " = 1":                errKeyTooLong,
		"[" + strings.Repeat("a", 257) + "]":             errKeyTooLong,
		"a = { '" + strings.Repeat(" ", 257) + "' = 1 }": errKeyTooLong,
		repeat("k%d = 1\n", 10000):                       nil,
		repeat("k%d = 1\n", 10001):                       errTooManyKeys,
		repeat("[k%d]\n", 10001):                         errTooManyKeys,
		repeat("[[k%d]]\n", 10001):                       errTooManyKeys,
		"a = {" + repeat("k%d = 1,", 10001) + "}":        errTooManyKeys,
		repeat("[[policy]]\ncolor = %d\n", 20000):        nil,
	} {
		if _, err := checkLimits([]byte(text)); !errors.Is(err, want) {
			t.Errorf("%.40q: got %v, want %v", text, err, want)
		}
	}
}

func TestLengthIsNotDepth(t *testing.T) {
	marks := strings.Repeat("a.[{", 100)
	for _, text := range []string{
		"# " + marks, `a = "` + marks + `"`, "a = '" + marks + "'", "a = \"\"\"\n\"" + marks + "\n\"\"\"", "a = '''\n'" + marks + "\n'''",
		"a = [" + strings.Repeat("1.5, [1], {a.b = 1},\n", 100) + "]",
		strings.Repeat("[[a.b]]\nc.d = 1\n", 100),
		"a = " + dotted("10", 100), // an error, but not this one
	} {
		if at, err := checkLimits([]byte(text)); err != nil {
			t.Errorf("%.40q is refused at %d: %v", text, at, err)
		}
	}
}

// FuzzDepth compares checkLimits with what the parser builds.
func FuzzDepth(f *testing.F) {
	for _, form := range deepForms {
		f.Add(form(32))
		f.Add(form(70))
	}
	f.Fuzz(func(t *testing.T, text string) {
		var document map[string]any
		if len(text) > 4096 || toml.Unmarshal([]byte(text), &document) != nil {
			return
		}
		// An inline table counts twice here, and an array of tables twice there.
		_, err := checkLimits([]byte(text))
		found := errors.Is(err, errTooDeep)
		if err != nil && !found {
			return
		}
		if depth := depthOf(document); found && depth < maxDepth/2 || !found && depth > 2*maxDepth+1 {
			t.Fatalf("the document is %d deep, and checkLimits says %v", depth, err)
		}
	})
}

func depthOf(v any) (deepest int) {
	switch v := v.(type) {
	case map[string]any:
		for _, item := range v {
			deepest = max(deepest, depthOf(item))
		}
	case []any:
		for _, item := range v {
			deepest = max(deepest, depthOf(item))
		}
	default:
		return 0
	}
	return deepest + 1
}
