package sr

import "testing"

func TestParseASN(t *testing.T) {
	for text, want := range map[string]ASN{
		"64500": 64500, "AS64500": 64500, "as 64500": 64500, "1.10": 65546, "AS64086.59905": 4200000001, "4294967295": 1<<32 - 1,
		"": 0, "4294967296": 0, "1.65536": 0, "1.2.3": 0, "-1": 0, "ASN": 0,
	} {
		if got, err := ParseASN(text); got != want || (err == nil) != (want != 0) {
			t.Errorf("ParseASN(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestPrintable(t *testing.T) {
	for text, want := range map[string]string{
		`transit "A" é`: `transit "A" é`, "a\x1b[2Jb": `a\x1b[2Jb`, "two\nlines": `two\nlines`, "\xff": "\uFFFD", "\u202eevil": `\u202eevil`,
	} {
		if got := Printable(text); got != want {
			t.Errorf("Printable(%q) = %q, want %q", text, got, want)
		}
	}
}
