package boot_test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"epe-agent/test/netns"
)

var (
	block    = regexp.MustCompile("(?s)(?:In `([^`]+)` on ([A-Z])[^`]*)?```(toml|console)\n(.*?)```")
	prompt   = regexp.MustCompile(`(?m)^[A-Z]# `)
	duration = regexp.MustCompile(` \d+s `)
)

func plain(text string) string {
	return duration.ReplaceAllString(strings.Join(strings.Fields(text), " "), " 1s ")
}

func theManual(t *testing.T, net *netns.Reference) {
	net.C.Shell("cp /lab/*.deb .")
	if out, err := net.C.Agent(netns.EgressConfig).Command("check"); err == nil || !strings.Contains(out, "modprobe -a mpls_router") {
		t.Fatalf("before the MPLS modules are loaded, check says %s", out)
	}
	t.Setenv("PATH", "/usr/bin:/usr/sbin:"+os.Getenv("PATH")) // the package's binary, from here on
	for _, page := range []string{"getting-started.md", "monitoring.md", "troubleshooting.md"} {
		follow(t, net, page)
	}
}

// follow does as a page of the manual says: it writes the files, runs the
// commands, and waits for the output that the page shows.
func follow(t *testing.T, net *netns.Reference, page string) {
	text, err := os.ReadFile("/lab/src/docs/" + page)
	net.Must(err)
	nodes, commands := map[string]*netns.Node{"A": net.A, "C": net.C, "X": net.X}, 0
	for _, m := range block.FindAllStringSubmatch(string(text), -1) {
		if path, node := m[1], nodes[m[2]]; m[3] == "toml" && strings.HasPrefix(path, "/") {
			net.Must(os.WriteFile(path, []byte(m[4]), 0o644))
		} else if m[3] == "toml" {
			node.Write(path, m[4])
		}
		prompts := prompt.FindAllString(m[4], -1)
		for i, entry := range prompt.Split(m[4], -1)[1:] {
			command, shown, _ := strings.Cut(entry, "\n")
			t.Log(prompts[i] + command)
			run(nodes[prompts[i][:1]], command, shown)
			commands++
		}
	}
	if commands == 0 {
		t.Fatalf("%s has no commands", page)
	}
}

func run(node *netns.Node, command, shown string) {
	if background, ok := strings.CutSuffix(command, " &"); ok {
		node.Start(strings.Fields(background)...)
	} else if shown == "" {
		node.Shell(command)
	} else {
		node.Until(command+" prints what the manual shows", func() error {
			if out := node.Shell(command); plain(out) != plain(shown) {
				return fmt.Errorf("it prints\n%s", out)
			}
			return nil
		})
	}
}
