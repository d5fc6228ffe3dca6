package agent

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"strings"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// A journal logs what differs from the pass before: one line for each change,
// and none while nothing changes.
type journal struct {
	last     *pass
	problems map[string]bool
}

// maxLines is the most changes of one kind that a pass logs. At an exchange a
// start changes thousands, and journald would drop what came after them.
const maxLines = 200

func (j *journal) note(log *slog.Logger, p *pass) {
	before := cmp.Or(j.last, &pass{})
	j.last = p

	problems, reworded := map[string]bool{}, map[string]bool{}
	for level, lines := range map[slog.Level][]string{slog.LevelError: p.allFaults(), slog.LevelWarn: p.warnings} {
		for _, line := range lines[:min(len(lines), maxLines)] {
			if !j.problems[line] && !problems[line] {
				log.Log(context.Background(), level, line)
				reworded[subject(line)] = true
			}
			problems[line] = true
		}
	}
	for line := range j.problems {
		if !problems[line] && !reworded[subject(line)] {
			log.Info("no longer so: " + line)
		}
	}
	j.problems = problems
	noteLabels(log, before, p)
	notePolicies(log, before, p)
}

// subject is a problem's first two words. One that gives way to another about
// the same thing has not ended.
func subject(line string) string {
	words := strings.SplitN(line, " ", 3)
	return strings.Join(words[:min(len(words), 2)], " ")
}

func noteLabels(log *slog.Logger, before, p *pass) {
	var changed []*segment
	for _, s := range p.segments {
		was := before.byLabel[s.label]
		switch {
		case s.label == 0 || s.Owner.Kind == sr.BindingSID: // policies have lines of their own
		case was == nil && !s.routed:
		case was == nil || was.state() != s.state() || !slices.Equal(was.outcome.Hops, s.outcome.Hops) || s.live() && was.persistent() != s.persistent():
			changed = append(changed, s)
		}
	}
	slices.SortFunc(changed, func(a, b *segment) int { return cmp.Compare(a.label, b.label) })
	for _, s := range changed[:min(len(changed), maxLines)] {
		with := []any{"label", s.label, "owner", s.Owner.String()}
		switch s.state() {
		case status.Primary:
			log.Info("SID forwards to its exit", append(with, "via", describe(s.outcome.Hops), "persistent", s.persistent())...)
		case status.Backup:
			log.Warn("SID is withdrawn, and forwards by its backup", append(with, "via", describe(s.outcome.Hops), "reason", s.reason())...)
		default:
			log.Info("SID has no route", append(with, "reason", s.reason())...)
		}
	}
	if more := len(changed) - maxLines; more > 0 {
		log.Info("more SIDs changed than are logged; see epe-agent show", "more", more)
	}
}

// describe names a route's next hops, each once.
func describe(hops []sr.NextHop) (text string) {
	const most = 4
	for i, hop := range slices.Compact(slices.SortedFunc(slices.Values(hops), sr.NextHop.Compare)) {
		if i == most {
			return text + ", and more"
		} else if i > 0 {
			text += ", "
		}
		text += hop.String()
	}
	return text
}

func notePolicies(log *slog.Logger, before, p *pass) {
	if p.frozen {
		return
	}
	lines, old := 0, before.policies
	line := func(write func(string, ...any), message string, with ...any) {
		if lines++; lines <= maxLines {
			write(message, with...)
		}
	}
	gone := func(upTo *policy.Policy) {
		for ; len(old) > 0 && (upTo == nil || old[0].Compare(upTo.Key) < 0); old = old[1:] {
			line(log.Info, "policy is gone", "policy", old[0].Key)
		}
	}
	for i := range p.policies {
		now := &p.policies[i]
		if gone(now); len(old) > 0 && old[0].Key == now.Key {
			was := &old[0]
			if old = old[1:]; !before.frozen && sameChoice(was, now) {
				continue
			}
		}
		switch {
		case now.Active == nil:
			line(log.Warn, "policy is down", "policy", now.Key, "reason", now.Paths[0].Why)
		case now.Dropping:
			line(log.Warn, "policy drops its traffic", "policy", now.Key, "reason", now.Active.Why)
		default:
			line(log.Info, "policy is up", "policy", now.Key, "binding-sid", now.BindingSID,
				"preference", now.Active.Preference, "from", origin(now.Active.CandidatePath))
		}
	}
	if gone(nil); lines > maxLines {
		log.Info("more policies changed than are logged; see epe-agent show policies", "more", lines-maxLines)
	}
}

func sameChoice(a, b *policy.Policy) bool {
	if a.Active == nil || b.Active == nil {
		return a.Active == b.Active
	}
	return a.Dropping == b.Dropping && a.BindingSID == b.BindingSID && a.Active.Controller == b.Active.Controller &&
		a.Active.Discriminator == b.Active.Discriminator && sr.EqualShares(a.Active.Shares, b.Active.Shares)
}
