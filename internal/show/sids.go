package show

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"time"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

var kinds = map[sr.Kind]string{sr.PeerNode: "node", sr.PeerAdj: "adj", sr.PeerSet: "set", sr.BindingSID: "bsid", sr.Unknown: "?"}

func inVRF(name, vrf string) string {
	if vrf != "" && vrf != sr.DefaultVRF {
		return name + " vrf " + vrf
	}
	return name
}

func flags(sid status.SID) string {
	letters := []byte("--")
	if len(sid.Backups) > 0 {
		letters[0] = 'B'
	}
	if sid.Persistent {
		letters[1] = 'P'
	}
	return string(letters)
}

// SIDs writes the table of labels. Given an earlier report, it has rates and
// each exit's load instead of totals.
func (s Screen) SIDs(r, earlier *status.Report) {
	if len(r.SIDs) == 0 && r.FRRDisabled {
		s.printf("No SIDs. Without FRR only policies have them: see \"epe-agent show policies\".\n")
		return
	}
	if len(r.SIDs) == 0 {
		s.printf("No SIDs. \"epe-agent show peers\" says why a session has none.\n")
		return
	}
	t := &table{headings: []string{"LABEL", "KIND", "PEER", "AS", "STATE", "FLAGS", ">PACKETS", ">BYTES", ">MTU"}}
	before := map[sr.SID]status.SID{}
	if earlier != nil {
		t.headings = append(t.headings[:5], ">PKT/S", ">BIT/S", "LOAD")
		for _, sid := range earlier.SIDs {
			before[sid.ID()] = sid
		}
	}
	for _, sid := range r.SIDs {
		cells := []string{labelCell(sid), kinds[sid.Kind], inVRF(sid.Peer, sid.VRF), text(sid.ASN), sid.State, "", "", ""}
		switch was := before[sid.ID()].Count; {
		case earlier == nil:
			cells = append(cells, text(sid.MTU))
			if cells[5] = flags(sid); sid.Count != nil {
				cells[6], cells[7] = scaled(float64(sid.Count.Packets), 1e6), scaled(float64(sid.Count.Bytes), 1e6)
			}
		case sid.Count != nil && was != nil && was.Packets <= sid.Count.Packets:
			seconds := r.Time.Sub(earlier.Time).Seconds()
			bits := 8 * float64(sid.Count.Bytes-was.Bytes) / seconds
			cells[5], cells[6] = scaled(float64(sid.Count.Packets-was.Packets)/seconds, 1e3), scaled(bits, 1e3)
			if sid.Bandwidth > 0 {
				cells[7] = bar(bits / sid.Bandwidth)
			}
		}
		t.row(cells...)
		if sid.SRv6SID.IsValid() {
			t.note("SID " + sid.SRv6SID.String())
		}
		t.note(explain(sid, r.Time))
		t.note(notLabeled(sid.NotLabeled))
		if lost := drops(sid); lost != "" {
			t.note("dropped: " + lost)
		}
		for _, m := range sid.Members {
			t.note(member(m))
		}
	}
	s.write(t)
}

func notLabeled(why string) string {
	if why == "" {
		return ""
	}
	return "not in labelled unicast: " + why
}

// labelCell leaves an SRv6 SID to a line of its own, as it is too wide for the column.
func labelCell(sid status.SID) string {
	if sid.SRv6SID.IsValid() {
		return "SRv6"
	}
	return cmp.Or(text(sid.Label), "none")
}

func bar(fraction float64) string {
	const cells = 10
	full := int(math.Round(min(fraction, 1) * cells))
	return fmt.Sprintf("%s%s%4.0f%%", strings.Repeat("#", full), strings.Repeat(".", cells-full), 100*fraction)
}

func member(m status.Member) string {
	return fmt.Sprintf("%s of flows to %s, weight %d", bar(m.Share), m.Peer, m.Weight)
}

func explain(sid status.SID, now time.Time) string {
	why := sid.Reason
	if sid.State == status.Backup {
		why += "; goes by " + join(sid.NextHops, ", ")
	}
	if !sid.Until.IsZero() && sid.State == status.Reserved {
		why += "; free on " + sid.Until.Local().Format(time.DateTime)
	} else if !sid.Until.IsZero() && sid.State == status.Backup {
		why += " for another " + sid.Until.Sub(now).Round(time.Second).String()
	}
	return why
}

func drops(sid status.SID) string {
	var parts []string
	add := func(packets uint64, why string) {
		if packets > 0 {
			parts = append(parts, fmt.Sprint(packets, " ", why))
		}
	}
	if d := sid.Drops; d != nil {
		add(d.TooBig, "too big")
		add(d.MaybeTooBig, "too big for some next hops")
		add(d.Expired, "with expired TTL")
	}
	return strings.Join(parts, ", ")
}
