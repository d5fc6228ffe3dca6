package main

import (
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestTheManPageHasEveryCommandAndFlag(t *testing.T) {
	page, err := os.ReadFile("../../docs/epe-agent.8")
	if err != nil {
		t.Fatal(err)
	}
	for _, cmd := range newRoot().Commands() {
		words := []string{" " + cmd.Name()}
		cmd.Flags().VisitAll(func(f *pflag.Flag) { words = append(words, `\-\-`+f.Name) })
		for _, word := range words {
			if !strings.Contains(string(page), word) {
				t.Errorf("the man page lacks %s", word)
			}
		}
	}
}

func TestCommandsWithoutAnAgent(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "config.toml")
	if err := os.WriteFile(path, []byte("socket = \""+dir+"/s\"\n[[controller]]\naddress = \"192.0.2.100\"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for args, want := range map[string]string{
		"check --offline": "is valid", "show": "the agent is not running", "reload": "the agent is not running",
		"release x": `"x" is not a label`, "version": "epe-agent unreleased", "completion bash": "__epe-agent",
	} {
		var out strings.Builder
		root := newRoot()
		root.SetOut(&out)
		root.SetArgs(append(strings.Fields(args), "--config", path))
		if err := root.Execute(); err != nil {
			out.WriteString(err.Error())
		}
		if !strings.Contains(out.String(), want) {
			t.Errorf("%s: got %.200q, want %q", args, out.String(), want)
		}
	}
}

func TestALogEntryIsOneLine(t *testing.T) {
	var out strings.Builder
	slog.New(lineHandler{out: &out, journal: true}).With("label", 16).Warn("a\nb", "reason", errors.New("c\n\x1b[2J"))
	if want := `<4>a\nb label=16 reason="c\n\x1b[2J"` + "\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}

func TestCompletions(t *testing.T) {
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte("headend.frr-routes = true\n[[controller]]\naddress = \"192.0.2.100\"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	const files, noFiles = ":0", ":4"
	for args, want := range map[string]string{
		"reset":                 "192.0.2.100 bgpd " + noFiles,
		"show":                  "sids peers controllers policies route " + noFiles,
		"show route":            noFiles,
		"show policies --color": noFiles,
		"release":               noFiles,
		"check --config":        files,
	} {
		var out strings.Builder
		root := newRoot()
		root.SetOut(&out)
		root.SetErr(io.Discard)
		root.SetArgs(slices.Concat([]string{"__complete", "--config", path}, strings.Fields(args), []string{""}))
		if err := root.Execute(); err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(strings.Fields(out.String()), " "); got != want {
			t.Errorf("%s: got %q, want %q", args, got, want)
		}
	}
}
