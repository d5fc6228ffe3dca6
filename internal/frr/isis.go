package frr

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"epe-agent/internal/igp"
	"epe-agent/internal/sr"
)

// isisd's SIDs are read from its LSPs, which only the text of "show isis database
// detail" gives whole. Its TE database keeps a prefix's old index after that has
// changed, hides the IPv4 Adjacency SID of a dual-stack link, and lacks the links
// that have no "link-params". It serves only to tell which router has which system ID.
var isis = protocol{
	name: "IS-IS", daemon: "isisd", version: isisVersion, read: readISIS,
	remedy: `"segment-routing on" and "mpls-te on" under "router isis"`,
}

// lspHeader matches "name.00-00  *  210  0x00000003  0x8cb9  1141  0/0/0". The name
// is cut short, and so need not be unique.
var lspHeader = regexp.MustCompile(`^(\S.*)\.([0-9a-f]{2})-([0-9a-f]{2}) *(\*?) +\d+ +(0x[0-9a-f]{8} +0x[0-9a-f]{4}) +(\(?)`)

// isisVersion returns the LSPs' names, sequence numbers and checksums.
func isisVersion(ask asker) (string, error) {
	return query(ask, "show isis database", func(reply io.Reader) (string, error) {
		var version strings.Builder
		lines := bufio.NewScanner(reply)
		for lines.Scan() {
			if m := lspHeader.FindStringSubmatch(lines.Text()); m != nil {
				version.WriteString(strings.Join(m[1:], " "))
			}
		}
		return version.String(), lines.Err()
	})
}

func readISIS(ask asker, _ string) ([]igp.Router, error) {
	te, err := query(ask, "show isis mpls-te database vertex json", parseTE)
	if err != nil {
		return nil, err
	}
	routerIDs := map[string]string{}
	for _, v := range te.Vertices {
		routerIDs[fmt.Sprintf("%04x.%04x.%04x", v.ID>>32, v.ID>>16&0xffff, v.ID&0xffff)] = v.RouterID
	}
	return query(ask, "show isis database detail", func(reply io.Reader) ([]igp.Router, error) { return parseLSPs(reply, routerIDs) })
}

// An lspReader reads LSPs line by line. A router's fragments follow one another.
type lspReader struct {
	routerIDs map[string]string // by system ID
	listed    map[string]bool   // the IDs of routers that some LSP has as a neighbor
	routers   []igp.Router      // one for each level that a router is in
	name      string            // in the last header
	router    *igp.Router       // whose LSP this is

	// The TLV whose sub-TLVs are being read is one of these.
	prefix netip.Prefix
	reach  *reachability
}

// A reachability is one neighbor in an Extended IS Reachability TLV.
type reachability struct {
	neighbor      string // a system ID
	lan           bool
	local, remote [2]netip.Addr // IPv4, then IPv6
	sids          []adjacencySID
}

type adjacencySID struct {
	label    sr.Label
	family   int
	backup   bool
	neighbor string
}

func parseLSPs(reply io.Reader, routerIDs map[string]string) ([]igp.Router, error) {
	r := lspReader{routerIDs: routerIDs, listed: map[string]bool{}, router: &igp.Router{}}
	lines := bufio.NewScanner(reply)
	for lines.Scan() {
		line := lines.Text()
		if strings.HasPrefix(line, "   ") || strings.HasPrefix(line, "  Neighbor-ID:") { // FRR indents the latter wrongly
			r.subTLV(strings.TrimSpace(line))
			continue
		}
		r.endTLV()
		if tlv, isTLV := strings.CutPrefix(line, "  "); isTLV {
			r.tlv(tlv)
		} else if m := lspHeader.FindStringSubmatch(line); m != nil {
			r.header(m[1], m[2] != "00", m[3] == "00", m[4] == "*")
		}
	}
	r.endTLV()
	return r.merge(), lines.Err()
}

func (r *lspReader) header(name string, pseudonode, first, own bool) {
	switch {
	case pseudonode:
		r.router, r.name = &igp.Router{}, "" // only its list of neighbors counts
	case first || name != r.name:
		r.routers = append(r.routers, igp.Router{Name: sr.Printable(name), Self: own})
		r.router, r.name = &r.routers[len(r.routers)-1], name
	}
}

func (r *lspReader) tlv(line string) {
	name, rest, _ := strings.Cut(line, ": ")
	value, _, _ := strings.Cut(rest, " ")
	switch name {
	case "Hostname":
		r.router.Name = sr.Printable(rest)
	case "TE Router ID":
		r.router.ID = value
	case "Router Capability":
		r.router.ID = cmp.Or(r.router.ID, value)
	case "Extended Reachability", "MT Reachability", "IS Reachability":
		if at := strings.LastIndex(value, "."); at >= 0 {
			r.reach = &reachability{neighbor: value[:at], lan: value[at:] != ".00"}
		}
	case "Extended IP Reachability", "MT IP Reachability", "IPv6 Reachability", "MT IPv6 Reachability":
		if r.prefix, _ = netip.ParsePrefix(value); r.prefix.Bits() > 0 && !r.prefix.IsSingleIP() {
			r.router.Subnets = append(r.router.Subnets, r.prefix)
		}
	}
}

func scan(text, format string, values ...any) bool {
	_, err := fmt.Sscanf(text, format, values...)
	return err == nil
}

func (r *lspReader) subTLV(line string) {
	var first, size, index uint32
	var algorithm uint8
	_, block, isSRGB := strings.Cut(line, "Global Block Base: ")
	switch {
	case r.reach != nil:
		r.reach.subTLV(line)
	case isSRGB && scan(block, "%d Range: %d", &first, &size):
		r.router.SRGB = labelBlock(first, size)
	case r.prefix.IsValid() && scan(line, "SR Prefix-SID Index: %d, Algorithm: %d,", &index, &algorithm):
		r.router.Prefixes = append(r.router.Prefixes,
			igp.PrefixSID{Prefix: r.prefix, Algorithm: algorithm, Index: index, Relayed: strings.Contains(line, "READVERTISED")})
	}
}

func (r *reachability) subTLV(line string) {
	switch name, value, _ := strings.Cut(line, ": "); name {
	case "Local Interface IP Address(es)":
		r.local[0] = parseAddress(value)
	case "Local Interface IPv6 Address(es)":
		r.local[1] = parseAddress(value)
	case "Remote Interface IP Address(es)":
		r.remote[0] = parseAddress(value)
	case "Remote Interface IPv6 Address(es)":
		r.remote[1] = parseAddress(value)
	case "Adjacency-SID", "Lan-Adjacency-SID":
		sid := adjacencySID{backup: strings.Contains(value, "B:1"), neighbor: r.neighbor}
		if strings.Contains(value, "F:1") {
			sid.family = 1
		}
		if !scan(value, "%d,", &sid.label) || !strings.Contains(value, "V:1") { // an index, which nobody uses
			sid.label = 0
		}
		r.sids = append(r.sids, sid)
	case "Neighbor-ID":
		if len(r.sids) > 0 {
			r.sids[len(r.sids)-1].neighbor = value
		}
	}
}

// endTLV makes links of the neighbor that has been read: one for each family,
// and on a LAN for each router there.
func (r *lspReader) endTLV() {
	reach := r.reach
	if r.prefix, r.reach = (netip.Prefix{}), nil; reach == nil {
		return
	}
	neighbors := []string{reach.neighbor}
	if reach.lan { // the remote address is that of any one neighbor
		neighbors, reach.remote = nil, [2]netip.Addr{}
		for _, sid := range reach.sids {
			neighbors = append(neighbors, sid.neighbor)
		}
		slices.Sort(neighbors)
	} else {
		r.listed[r.routerIDs[reach.neighbor]] = true
	}
	for _, neighbor := range slices.Compact(neighbors) {
		for family := range 2 {
			link := igp.Link{IPv6: family == 1, Local: reach.local[family], Remote: reach.remote[family], Neighbor: r.routerIDs[neighbor]}
			for _, sid := range reach.sids {
				if sid.family == family && sid.neighbor == neighbor {
					link.SIDs = withSID(link.SIDs, sid.label, sid.backup)
				}
			}
			if link.Local.IsValid() || link.Remote.IsValid() || len(link.SIDs) > 0 {
				r.router.Links = append(r.router.Links, link)
			}
		}
	}
}

// merge joins what each router advertises in its levels and areas.
func (r *lspReader) merge() (routers []igp.Router) {
	identified := map[string]bool{}
	for _, id := range r.routerIDs {
		identified[id] = true
	}
	someUnidentified := r.listed[""] // and that neighbor may be any of the routers
	at := map[string]int{}
	for _, router := range r.routers {
		if router.ID == "" || router.ID == "0.0.0.0" {
			router.ID = router.Name
		}
		i, seen := at[router.ID]
		if !seen {
			router.Isolated = !router.Self && identified[router.ID] && !r.listed[router.ID] && !someUnidentified
			at[router.ID], routers = len(routers), append(routers, router)
			continue
		}
		routers[i].SRGB = cmp.Or(routers[i].SRGB, router.SRGB)
		routers[i].Prefixes = append(routers[i].Prefixes, router.Prefixes...)
		for _, link := range router.Links { // both levels may have it
			if !slices.ContainsFunc(routers[i].Links, func(l igp.Link) bool { return reflect.DeepEqual(l, link) }) {
				routers[i].Links = append(routers[i].Links, link)
			}
		}
		routers[i].Subnets = append(routers[i].Subnets, router.Subnets...)
	}
	for i := range routers {
		slices.SortFunc(routers[i].Subnets, netip.Prefix.Compare)
		routers[i].Subnets = slices.Compact(routers[i].Subnets)
	}
	return routers
}
