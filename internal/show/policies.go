package show

import (
	"cmp"
	"fmt"
	"strings"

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
		s.printf("\n")
		if p.Name != "" {
			s.Paragraph("  name: ", p.Name)
		}
		if p.Reason != "" {
			s.Paragraph("  ", p.Reason)
		}
		for _, path := range p.Paths {
			s.path(path)
		}
	}
	if len(r.Steering) == 0 {
		return
	}
	s.printf("\n")
	t := &table{headings: []string{"PREFIXES", "COLORS", "NEXT HOP", "ACTION"}}
	for _, st := range r.Steering {
		prefixes := st.Prefixes[0].String()
		if more := len(st.Prefixes) - 1; more > 0 {
			prefixes += fmt.Sprintf(" +%d", more)
		}
		t.row(prefixes, shorten(join(st.Colors, ","), 20), st.NextHop.String(), st.Action)
		if st.Policy != fmt.Sprintf("color %s to %s", join(st.Colors, ","), st.NextHop) && st.Policy != "" {
			t.note("by the policy " + st.Policy)
		}
		t.note(st.Reason)
	}
	s.write(t)
	s.printf("Steered IP traffic is not counted.\n")
}

func (s Screen) path(p status.Path) {
	mark, facts := "    ", []string{fmt.Sprintf("preference %d from %s", p.Preference, p.From), fmt.Sprint("discriminator ", p.Discriminator)}
	if p.Active {
		mark = "  * "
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
	}
	for _, note := range p.Notes {
		s.Paragraph("      note: ", note)
	}
}
