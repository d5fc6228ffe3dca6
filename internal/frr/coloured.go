package frr

import (
	"bufio"
	"context"
	"io"
	"slices"
	"strings"
)

// MissingForColouredRoutes returns the lines that bgpd's configuration lacks to
// send us its coloured routes, ready to paste in configuration mode. The agent
// never applies them itself.
func MissingForColouredRoutes(ctx context.Context, dir string) ([]string, error) {
	v, err := dial(ctx, Socket(dir, "bgpd"))
	if err != nil {
		return nil, err
	}
	defer v.close()
	config, err := query(v.ask, "show running-config", parseLocalSession)
	return config.missing(), err
}

// A localSession is what bgpd's configuration says of the neighbor ::1.
type localSession struct {
	router      string // the default instance's first line
	defaultIPv4 bool   // neighbors have IPv4 unicast without being activated
	// settings has each neighbor's and peer group's lines, by its name, and by the
	// address family or "". The lines lack the words "neighbor NAME".
	settings map[[2]string][]string
	defined  map[string]bool // route maps and community lists
}

const (
	localNeighbor = "::1"
	colorList     = "EPE-COLOR"
	mapOut, mapIn = "EPE-OUT", "EPE-IN"
)

func parseLocalSession(text io.Reader) (localSession, error) {
	s := localSession{defaultIPv4: true, settings: map[[2]string][]string{}, defined: map[string]bool{}}
	inside, family := false, ""
	lines := bufio.NewScanner(text)
	for lines.Buffer(nil, 16<<20); lines.Scan(); {
		line := lines.Text()
		words := append(strings.Fields(line), "", "", "", "")
		switch negated := words[0] == "no"; {
		case words[0] == "!" || words[0] == "":
		case line[0] != ' ':
			if inside = words[0] == "router" && words[1] == "bgp" && words[3] != "vrf" && words[3] != "view"; inside {
				s.router, family = "router bgp "+words[2], ""
			} else if words[0] == "route-map" {
				s.defined[words[1]] = true
			} else if words[1] == "extcommunity-list" {
				s.defined[words[3]] = true
			}
		case !inside:
		case words[0] == "address-family":
			family = words[1] + " " + words[2]
		case words[0] == "exit-address-family":
			family = ""
		case negated && words[2] == "default" && words[3] == "ipv4-unicast":
			s.defaultIPv4 = false
		case negated && words[1] == "neighbor":
			s.add(words[2], family, "no", words[3:])
		case words[0] == "neighbor":
			s.add(words[1], family, "", words[2:])
		}
	}
	return s, lines.Err()
}

func (s *localSession) add(name, family, no string, words []string) {
	key := [2]string{name, family}
	s.settings[key] = append(s.settings[key], strings.TrimSpace(no+" "+strings.Join(words, " ")))
}

// find returns the neighbor's line with a beginning and an end, or else its peer group's.
func (s *localSession) find(family, begins, ends string) (line string, found bool) {
	names := []string{localNeighbor}
	for _, line := range s.settings[[2]string{localNeighbor, ""}] {
		if group, isMember := strings.CutPrefix(line, "peer-group "); isMember {
			names = append(names, group)
		}
	}
	for _, name := range names {
		for _, line := range s.settings[[2]string{name, family}] {
			if strings.HasPrefix(line, begins) && strings.HasSuffix(line, ends) {
				return line, true
			}
		}
	}
	return "", false
}

func (s *localSession) has(family, begins string) bool {
	_, found := s.find(family, begins, "")
	return found
}

func (s *localSession) missing() []string {
	var router []string
	for _, setting := range [][2]string{{"remote-as", " internal"}, {"update-source", " lo"}, {"passive", ""}} {
		if !s.has("", setting[0]) {
			router = append(router, " neighbor ::1 "+setting[0]+setting[1])
		}
	}
	used := map[string]bool{}
	for _, family := range []string{"ipv4 unicast", "ipv6 unicast"} {
		if lines := s.missingInFamily(family, used); len(lines) > 0 {
			router = slices.Concat(router, []string{" address-family " + family}, lines, []string{" exit-address-family"})
		}
	}
	var lines []string
	if used[mapOut] && !s.defined[colorList] { // FRR 8.4 does not know a Color community by name
		lines = append(lines, "bgp extcommunity-list expanded "+colorList+" permit (Color:|UNK:3,)")
	}
	if used[mapOut] && !s.defined[mapOut] {
		lines = append(lines, "route-map "+mapOut+" permit 10", " match extcommunity "+colorList, "exit")
	}
	if used[mapIn] && !s.defined[mapIn] {
		lines = append(lines, "route-map "+mapIn+" deny 10", "exit")
	}
	if len(router) > 0 && s.router != "" {
		lines = slices.Concat(lines, []string{s.router}, router, []string{"exit"})
	}
	return lines
}

// missingInFamily also notes the route maps that the neighbor has, or would have, in used.
func (s *localSession) missingInFamily(family string, used map[string]bool) (lines []string) {
	activeByDefault := family == "ipv4 unicast" && s.defaultIPv4 && !s.has(family, "no activate")
	if !activeByDefault && !s.has(family, "activate") {
		lines = append(lines, "  neighbor ::1 activate")
	}
	if !s.has(family, "route-reflector-client") {
		lines = append(lines, "  neighbor ::1 route-reflector-client")
	}
	for _, filter := range [][2]string{{mapOut, " out"}, {mapIn, " in"}} {
		line, found := s.find(family, "route-map ", filter[1])
		if !found {
			line = "route-map " + filter[0] + filter[1]
			lines = append(lines, "  neighbor ::1 "+line)
		}
		used[strings.Fields(line)[1]] = true
	}
	return lines
}
