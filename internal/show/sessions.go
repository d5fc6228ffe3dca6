package show

import (
	"fmt"
	"slices"
	"strings"

	"epe-agent/internal/status"
)

// Peers writes the table of FRR's neighbors, and of the exits that have no session.
func (s Screen) Peers(r *status.Report) {
	if r.FRRDisabled && len(r.Peers) == 0 {
		s.printf("There are no peers, as frr.enable is false.\n")
		return
	}
	if len(r.Peers) == 0 {
		s.printf("FRR has told the agent of no BGP neighbor.\n")
		return
	}
	t := &table{headings: []string{"NEIGHBOR", "AS", "STATE", "LABELS", "DESCRIPTION"}}
	for _, p := range r.Peers {
		labels := join(p.Labels[:min(len(p.Labels), 4)], " ")
		if len(p.Labels) > 4 {
			labels += " ..."
		}
		state, _, _ := strings.Cut(p.State, ",") // the note has the rest
		t.row(inVRF(p.Neighbor, p.VRF), text(p.ASN), fmt.Sprintf("%.11s", state), labels, shorten(p.Description, 20))
		if p.Reason != "" && len(p.Labels) == 0 {
			t.note("no SID: " + p.Reason)
		} else {
			t.note(p.Reason)
		}
		t.note(notLabeled(p.NotLabeled))
	}
	s.write(t)
}

func shorten(text string, most int) string {
	if width(text) <= most {
		return text
	}
	return fmt.Sprintf("%.*s...", most-3, text)
}

// Controllers writes the table of the agent's own sessions.
func (s Screen) Controllers(r *status.Report) {
	sessions := r.Controllers
	if r.FRRSession != nil {
		sessions = append(slices.Clip(sessions), *r.FRRSession)
	}
	if len(sessions) == 0 {
		s.printf("No controller is configured.\n")
		return
	}
	t := &table{headings: []string{"CONTROLLER", "STATE", ">FOR", "RESTART", ">SENT", ">PATHS", ">ROUTES"}}
	for _, c := range sessions {
		age, restart := "", ""
		if !c.Since.IsZero() {
			age = since(c.Since, r.Time)
		}
		if c.GracefulRestart {
			restart = "graceful"
		}
		t.row(c.Name, c.State, age, restart, fmt.Sprint(c.Sent), text(c.Paths), text(c.Routes))
		t.note(c.Reason)
	}
	s.write(t)
}
