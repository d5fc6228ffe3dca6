package show

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"epe-agent/internal/status"
)

// Policies writes every policy with all its paths, and then the steered prefixes.
func (s Screen) Policies(r *status.Report) {
	if len(r.Policies) == 0 {
		s.printf("No policy is configured, and no controller has sent one.\n")
	}
	for _, p := range r.Policies {
		s.printf("%s: %s", s.paint(bold, fmt.Sprintf("color %d to %s", p.Color, p.Endpoint)), s.paint(colors[p.State], p.State))
		if p.BindingSID != 0 {
			s.printf(", binding SID %d", p.BindingSID)
		}
		if s.printf("\n"); p.SRv6BindingSID.IsValid() {
			s.Paragraph("  binding SID ", p.SRv6BindingSID.String())
		}
		if p.Name != "" {
			s.Paragraph("  name: ", p.Name)
		}
		if p.Reason != "" {
			s.Paragraph("  ", p.Reason)
		}
		if facts := policyFacts(p, r.Time); facts != "" {
			s.Paragraph("  ", facts)
		}
		for _, path := range p.Paths {
			s.path(path, r.Time)
		}
	}
	if len(r.Steering) == 0 {
		return
	}
	s.printf("\n")
	t := &table{headings: []string{"PREFIXES", "COLORS", "NEXT HOP", "ACTION"}}
	for _, st := range r.Steering {
		prefixes := inVRF(st.Prefixes[0].String(), st.VRF)
		if more := st.PrefixCount - 1; more > 0 {
			prefixes += fmt.Sprintf(" +%d", more)
		}
		t.row(prefixes, shorten(join(st.Colors, ","), 20), st.NextHop.String(), st.Action)
		if st.Policy != fmt.Sprintf("color %s to %s", join(st.Colors, ","), st.NextHop) && st.Policy != "" {
			t.note("by the policy " + st.Policy)
		}
		t.note(st.Reason)
	}
	s.write(t)
	if r.SteeredUncounted != "" {
		s.Paragraph("", "Steered IP traffic is not counted: "+r.SteeredUncounted+".")
	}
}

// steadiness says how long something has been in its state, and how often it has changed.
func steadiness(state string, then, now time.Time, changes int) string {
	if then.IsZero() {
		return ""
	}
	return fmt.Sprintf("%s for %s, %s", state, since(then, now), count(changes, "change", "changes"))
}

func count[T int | uint64](n T, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

func policyFacts(p status.Policy, now time.Time) string {
	facts := steadiness(p.State, p.Since, now, p.Changes)
	if p.Prefixes > 0 {
		facts += "; " + count(p.Prefixes, "prefix", "prefixes") + " steered"
	}
	if p.Packets != nil && (p.Prefixes > 0 || *p.Packets > 0) {
		facts += "; " + count(*p.Packets, "packet", "packets")
	}
	return facts
}

func roomFacts(r *status.Room) string {
	const fullSize = 1500
	facts := fmt.Sprint("MTU ", r.MTU)
	if r.MTU < fullSize {
		facts += fmt.Sprintf("; to carry %d bytes, %s needs MTU %d", fullSize, r.Link, fullSize+r.Overhead)
	}
	return facts
}

func (s Screen) path(p status.Path, now time.Time) {
	mark, facts := "    ", []string{fmt.Sprintf("preference %d from %s", p.Preference, p.From), fmt.Sprint("discriminator ", p.Discriminator)}
	if p.Active {
		mark = "  * "
	}
	if p.Standby {
		facts = append(facts, "standby")
	}
	if p.Name != "" {
		facts = append(facts, `name "`+p.Name+`"`)
	}
	if p.BindingSID != 0 || len(p.SRv6SIDs) > 0 {
		facts = append(facts, "asks for binding SID "+strings.TrimSpace(text(p.BindingSID)+" "+join(p.SRv6SIDs, " ")))
	}
	if p.Stale {
		facts = append(facts, "kept while its controller restarts")
	}
	s.Paragraph(mark, join(facts, ", "))
	if p.Reason != "" {
		s.Paragraph("      ", p.Reason)
	}
	for _, list := range p.Lists {
		line := cmp.Or(join(list.Segments, " "), "no segments")
		if list.Reason != "" && len(p.Lists) > 1 {
			line += " (invalid: " + list.Reason + ")"
		}
		s.Paragraph(fmt.Sprintf("      weight %d: ", list.Weight), line)
		for _, hop := range list.NextHops {
			s.Paragraph("        via ", hop.String())
		}
		if list.Room != nil {
			s.Paragraph("        ", roomFacts(list.Room))
		}
		state := "valid"
		if list.Reason != "" {
			state = "invalid"
		}
		if steady := steadiness(state, list.Since, now, list.Changes); steady != "" {
			s.Paragraph("        ", steady)
		}
		if list.Probe != nil {
			s.Paragraph("        ", probeFacts(list.Probe))
		}
	}
	for _, note := range p.Notes {
		s.Paragraph("      note: ", note)
	}
}
