package netns

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const bgpLSAttribute json.Number = "29"

// LinkState returns gobgpd's BGP-LS routes as it has decoded them, one line for
// each: the NLRI, and then the BGP-LS attribute. That has GoBGP's own names in
// alphabetical order, and leaves out all that is zero, false or empty:
//
//	state{flags{active evaluated} preference=200}
func (n *Node) LinkState() ([]string, error) {
	out, err := n.TryGoBGP("global", "rib", "-a", "ls", "-j")
	if err != nil {
		return nil, err
	}
	var table map[string][]struct{ Attrs []map[string]any }
	in := json.NewDecoder(strings.NewReader(out))
	in.UseNumber()
	if err := in.Decode(&table); err != nil {
		return nil, err
	}
	var routes []string
	for _, nlri := range slices.Sorted(maps.Keys(table)) {
		for _, path := range table[nlri] {
			route := nlri
			for _, attribute := range path.Attrs {
				if attribute["type"] == bgpLSAttribute {
					route += " " + describe("", attribute)
				}
			}
			routes = append(routes, route)
		}
	}
	return routes, nil
}

// describe returns a member of a JSON object, or an element of an array if it has no name.
func describe(name string, value any) string {
	var parts []string
	enclose := func(open, shut string) string {
		if parts = slices.DeleteFunc(parts, func(part string) bool { return part == "" }); len(parts) == 0 {
			return ""
		}
		return name + open + strings.Join(parts, " ") + shut
	}
	switch value := value.(type) {
	case map[string]any:
		for _, member := range slices.Sorted(maps.Keys(value)) {
			parts = append(parts, describe(member, value[member]))
		}
		return enclose("{", "}")
	case []any:
		for _, element := range value {
			parts = append(parts, describe("", element))
		}
		return enclose("[", "]")
	}
	switch {
	case name == "":
		return fmt.Sprint(value)
	case value == true:
		return name
	case value == nil, value == false, value == "", value == json.Number("0"):
		return ""
	}
	return fmt.Sprint(name, "=", value)
}

// AwaitLinkState waits until one line of LinkState holds all of these texts, and returns it.
func (n *Node) AwaitLinkState(wants ...string) (route string) {
	n.Helper()
	n.Until("the controller has a BGP-LS route", func() error {
		routes, err := n.LinkState()
		if err != nil {
			return err
		}
		for _, want := range wants {
			matching := slices.DeleteFunc(slices.Clone(routes), func(r string) bool { return !strings.Contains(r, want) })
			if len(matching) == 0 {
				return fmt.Errorf("%s\nis missing from:\n%s", want, strings.Join(routes, "\n"))
			}
			routes = matching
		}
		route = routes[0]
		return nil
	})
	return route
}
