package netns

import (
	"fmt"
	"os"
	"regexp"
	"strings"

	"epe-agent/internal/config"
)

// A Guide is a page of the manual that a test follows, as a reader would. These
// code blocks are carried out, and any other kind is only there to be read:
//
//   - console: each command runs on the node that its prompt names, as in "C# ". If
//     output follows it, the command is repeated until it prints that. White space
//     does not count, and "..." stands for any text.
//   - toml or conf, after "In `FILE` on C" or "Add to `FILE` on C": the file is written, or added to.
//   - frr, after "In `vtysh` on C": the lines are typed into FRR's configuration.
//
// Under systemd the commands run as they are. Elsewhere each node has its own
// epe-agent, vtysh and configuration file, and "systemctl start" launches its agent.
type Guide struct {
	lab   *Lab
	page  string
	rest  string // what is yet to be followed
	nodes map[string]*Node
}

var (
	codeBlock = regexp.MustCompile("(?s)(?:(In|Add to)\\s`([^`]+)`\\son\\s([A-Z]\\d?)\\b(?:[^`]|`[^`\n]+`)*?)?```(\\w+)\n(.*?)```")
	prompt    = regexp.MustCompile(`(?m)^([A-Z]\d?)# `)
	seconds   = regexp.MustCompile(` \d+s `)
	startUnit = regexp.MustCompile(`^systemctl (start|enable --now) epe-agent$`)
)

// Guide opens a page under docs, whose prompts name these nodes.
func (l *Lab) Guide(page string, nodes ...*Node) *Guide {
	l.Helper()
	text, err := os.ReadFile("/lab/src/docs/" + page)
	l.Must(err)
	g := &Guide{lab: l, page: page, rest: string(text), nodes: map[string]*Node{}}
	for _, n := range nodes {
		g.nodes[n.Name] = n
	}
	return g
}

// Through follows the page to the end of the section with this heading, so that
// a test can check packets between two sections.
func (g *Guide) Through(heading string) {
	g.lab.Helper()
	start := strings.Index(g.rest, "\n## "+heading+"\n")
	if start < 0 {
		g.lab.Fatalf("the rest of %s has no section %q", g.page, heading)
	}
	end := len(g.rest)
	if next := strings.Index(g.rest[start+1:], "\n## "); next >= 0 {
		end = start + 1 + next
	}
	g.follow(end)
}

// Finish follows the rest of the page.
func (g *Guide) Finish() {
	g.lab.Helper()
	g.follow(len(g.rest))
}

func (g *Guide) follow(end int) {
	g.lab.Helper()
	blocks := codeBlock.FindAllStringSubmatch(g.rest[:end], -1)
	if len(blocks) == 0 {
		g.lab.Fatalf("this part of %s has nothing to do: %.200q", g.page, g.rest[:end])
	}
	g.rest = g.rest[end:]
	for _, block := range blocks {
		verb, file, node, kind, text := block[1], block[2], block[3], block[4], block[5]
		switch kind {
		case "toml", "conf":
			g.node(node, text).writeFile(file, text, verb == "Add to")
		case "frr":
			g.node(node, text).typeIntoFRR(text)
		case "console":
			prompts := prompt.FindAllStringSubmatch(text, -1)
			for i, entry := range prompt.Split(text, -1)[1:] {
				command, shown, _ := strings.Cut(entry, "\n")
				g.lab.Logf("%s%s", prompts[i][0], command)
				g.node(prompts[i][1], command).typeCommand(command, shown)
			}
		}
	}
}

func (g *Guide) node(name, text string) *Node {
	g.lab.Helper()
	if g.nodes[name] == nil {
		g.lab.Fatalf("%s names none of the test's nodes for this:\n%s", g.page, text)
	}
	return g.nodes[name]
}

// TheAgent returns the agent that a guide has configured on the node.
func (n *Node) TheAgent() *Agent { return n.agent }

func (n *Node) writeFile(path, text string, add bool) {
	n.Helper()
	ownAgent := path == config.DefaultPath && !Systemd()
	if ownAgent && n.agent != nil {
		path = n.agent.Path
	} else if !strings.HasPrefix(path, "/") {
		path = n.Dir + "/" + path
	}
	switch {
	case add:
		old, err := os.ReadFile(path)
		n.Must(err)
		n.Must(os.WriteFile(path, append(old, "\n"+text...), 0o644))
	case ownAgent && n.agent != nil:
		n.agent.Rewrite(text)
	case ownAgent:
		n.Agent(text)
	default:
		n.Must(os.WriteFile(path, []byte(text), 0o644))
	}
}

func (n *Node) typeIntoFRR(lines string) {
	n.Helper()
	commands := []string{"configure terminal"}
	for line := range strings.Lines(lines) {
		commands = append(commands, strings.TrimSpace(line))
	}
	n.Vtysh(commands...)
}

func (n *Node) typeCommand(command, shown string) {
	n.Helper()
	if background, ok := strings.CutSuffix(command, " &"); ok {
		n.Start(strings.Fields(background)...)
		return
	}
	script := command
	if !Systemd() {
		if startUnit.MatchString(command) {
			n.agent.Launch()
			return
		}
		if n.agent != nil {
			script = strings.NewReplacer("epe-agent ", "epe-agent --config "+n.agent.Path+" ", config.DefaultPath, n.agent.Path).Replace(script)
		}
		script = strings.ReplaceAll(script, "vtysh ", "vtysh --vty_socket "+n.VtyDir()+" ")
	}
	if bgpd := n.Daemon("bgpd"); bgpd != nil && strings.Contains(command, "-c conf") {
		bgpd.changed = true
	}
	if shown == "" {
		n.Shell(script)
		return
	}
	plain := func(text string) string {
		return seconds.ReplaceAllString(strings.Join(strings.Fields(text), " "), " 1s ")
	}
	want := regexp.MustCompile("^" + regexp.MustCompile(` ?\\\.\\\.\\\. ?`).ReplaceAllString(regexp.QuoteMeta(plain(shown)), ".*") + "$")
	n.Until(command+" prints what the manual shows", func() error {
		out, err := n.Try("sh", "-ec", script)
		if err == nil && !want.MatchString(plain(out)) {
			err = fmt.Errorf("it prints\n%s", out)
		}
		return err
	})
}
