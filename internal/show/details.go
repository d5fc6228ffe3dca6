package show

import (
	"cmp"
	"fmt"
	"strings"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// Details writes all that is known of the report's peers and SIDs.
func (s Screen) Details(r *status.Report) {
	for _, p := range r.Peers {
		s.printf("%s\n", s.paint(bold, "Neighbor "+inVRF(p.Neighbor, p.VRF)))
		s.field("description", p.Description)
		s.field("AS", text(p.ASN))
		if p.RouterID.IsValid() {
			s.field("router ID", p.RouterID.String())
		}
		if p.Exit {
			s.field("ARP or ND", p.State)
		} else {
			s.field("session", p.State)
		}
		if len(p.Labels) == 0 {
			s.field("no SID", p.Reason)
		} else {
			s.field("note", p.Reason)
		}
	}
	for _, sid := range r.SIDs {
		if sid.SRv6SID.IsValid() {
			s.printf("%s\n", s.paint(bold, fmt.Sprintf("SID %s: %s", sid.SRv6SID, sid.Kind)))
			s.field("policy", sid.Peer)
		} else {
			s.printf("%s\n", s.paint(bold, fmt.Sprintf("Label %s: %s %s", labelCell(sid), sid.Kind, inVRF(sid.Peer, sid.VRF))))
		}
		s.field("AS", text(sid.ASN))
		s.field("state", strings.TrimSuffix(sid.State+": "+explain(sid, r.Time), ": "))
		if sid.Index != nil {
			s.field("index", fmt.Sprint(*sid.Index))
		}
		s.field("flags", flags(sid))
		s.field("persistent", persistence(sid))
		for _, hop := range sid.NextHops {
			s.field("next hop", withShare(hop))
		}
		for i, backup := range sid.Backups {
			s.field(fmt.Sprint("backup ", i+1), join(backup, ", "))
		}
		for _, m := range sid.Members {
			s.field("member", member(m))
		}
		s.field("MTU", text(sid.MTU))
		if sid.Bandwidth > 0 {
			s.field("bandwidth", scaled(sid.Bandwidth, 1e3)+"bit/s")
		}
		if sid.Kind != sr.BindingSID {
			s.field("told", cmp.Or(join(sid.Told, ", "), "no controller"))
		}
		s.field("note", notLabeled(sid.NotLabeled))
		if sid.Count != nil {
			s.field("traffic", fmt.Sprintf("%d packets, %d bytes", sid.Count.Packets, sid.Count.Bytes))
		}
		s.field("dropped", drops(sid))
	}
}

// field writes a named value on a line of its own, unless it is empty.
func (s Screen) field(name, value string) {
	if value != "" {
		s.Paragraph(fmt.Sprintf("  %-13s", name), value)
	}
}

func withShare(hop status.NextHop) string { return fmt.Sprintf("%s (%.0f%%)", hop, 100*hop.Share) }

func persistence(sid status.SID) string {
	switch {
	case sid.Pinned:
		return "yes, pinned in the configuration"
	case sid.Persistent:
		return "yes, in the store"
	default:
		return strings.TrimSuffix("no: "+sid.NotPersistent, ": ")
	}
}
