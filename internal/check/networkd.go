package check

import (
	"context"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"

	"epe-agent/internal/problem"
)

// networkd warns if systemd-networkd runs and may delete other programs' routes
// and next-hop objects, as it does by default whenever it configures a link.
func (c *checker) networkd(ctx context.Context) {
	if exec.CommandContext(ctx, "systemctl", "is-active", "--quiet", "systemd-networkd.service").Run() == nil {
		c.problems.Add(networkdProblems(os.DirFS("/"), c.config.SRv6.Enable)...)
	}
}

// systemdDirs hold systemd's configuration, in order of precedence.
var systemdDirs = []string{"etc/systemd", "run/systemd", "usr/local/lib/systemd", "usr/lib/systemd", "lib/systemd"}

func networkdProblems(root fs.FS, srv6 bool) (problems problem.List) {
	const harm = "systemd-networkd deletes the agent's and FRR's %s when it restarts or configures a link"
	global := readSystemdFile(root, "networkd.conf")
	keys := map[string]string{"ManageForeignRoutes": "routes"}
	if srv6 {
		keys["ManageForeignRoutingPolicyRules"] = "routing rules"
	}
	// ManageForeignNextHops=no, from version 256 on, does not help. It hides only the next hops that
	// are there when networkd starts (manager_enumerate_nexthop), and later ones are deleted all the same.
	if files := networksThatDropForeign(root); len(files) > 0 {
		problems.Add(problem.Warning(problem.Kernel, "KeepConfiguration", harm, "next hops").
			WithRemedy("it stops only if it is told to in each of %s", strings.Join(files, ", ")).
			WithFix("in [Network]: KeepConfiguration=yes"))
	}
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		if !isFalse(global["Network."+key]) {
			problems.Add(problem.Warning(problem.Kernel, key, harm, keys[key]).WithFix(
				"mkdir -p /etc/systemd/networkd.conf.d",
				`printf '[Network]\n`+key+`=no\n' >>/etc/systemd/networkd.conf.d/90-epe-agent.conf`,
				"systemctl restart systemd-networkd"))
		}
	}
	return problems
}

// networksThatDropForeign returns the .network files on whose links networkd
// deletes what it did not make. Those that systemd ships, for containers and the
// like, are left out.
func networksThatDropForeign(root fs.FS) (files []string) {
	for _, file := range findFiles(root, systemdDirs[:2], "network/*.network") {
		settings := readSystemdFile(root, "network/"+path.Base(file))
		masked := len(settings) == 0
		if !masked && !isTrue(settings["Network.KeepConfiguration"]) && !isTrue(settings["Link.Unmanaged"]) {
			files = append(files, "/"+file)
		}
	}
	return files
}

// findFiles returns the files that match a pattern in any of the directories,
// sorted by name. Of several with one name, only the first directory's counts.
func findFiles(root fs.FS, dirs []string, pattern string) []string {
	byName := map[string]string{}
	for _, dir := range slices.Backward(dirs) {
		matches, _ := fs.Glob(root, path.Join(dir, pattern))
		for _, file := range matches {
			byName[path.Base(file)] = file
		}
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b string) int { return strings.Compare(path.Base(a), path.Base(b)) })
}

// readSystemdFile returns the settings of a file and its drop-ins, by
// "Section.Key". The last assignment counts (systemd.syntax(7), networkd.conf(5)).
func readSystemdFile(root fs.FS, name string) map[string]string {
	settings := map[string]string{}
	for _, file := range append(findFiles(root, systemdDirs, name), findFiles(root, systemdDirs, name+".d/*.conf")...) {
		text, _ := fs.ReadFile(root, file)
		section := ""
		for line := range strings.Lines(string(text)) {
			line = strings.TrimSpace(line)
			switch key, value, assigns := strings.Cut(line, "="); {
			case strings.HasPrefix(line, "#"), strings.HasPrefix(line, ";"):
			case strings.HasPrefix(line, "["):
				section = strings.Trim(line, "[]")
			case assigns:
				settings[section+"."+strings.TrimSpace(key)] = strings.ToLower(strings.TrimSpace(value))
			}
		}
	}
	return settings
}

func isTrue(value string) bool {
	return slices.Contains([]string{"1", "yes", "y", "true", "t", "on"}, value)
}

func isFalse(value string) bool {
	return slices.Contains([]string{"0", "no", "n", "false", "f", "off"}, value)
}
