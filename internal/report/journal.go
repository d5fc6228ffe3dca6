package report

import (
	"cmp"
	"context"
	"log/slog"
	"slices"

	"epe-agent/internal/plan"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// maxLines is the most changes of one kind that a pass logs. At an exchange a
// start changes thousands, and journald would drop what came after them.
const maxLines = 200

// LogChanges logs what differs from the pass before, which may be nil: one line
// for each change, and none while nothing changes.
func LogChanges(log *slog.Logger, before, p *Pass) {
	logProblems(log, before, p)
	logSIDs(log, before, p)
	logPolicies(log, before.planned(), p.planned())
}

// logProblems logs the problems that are new or have new words, and those that
// have ended. One that gives way to another with the same ID has not ended.
func logProblems(log *slog.Logger, before, p *Pass) {
	var old problem.List
	if before != nil {
		old = before.Problems()
	}
	logged, current := map[problem.Problem]bool{}, map[problem.ID]bool{}
	for _, was := range old {
		logged[was] = true
	}
	lines := map[slog.Level]int{}
	write := func(level slog.Level, text string) {
		if lines[level]++; lines[level] <= maxLines {
			log.Log(context.Background(), level, text)
		}
	}
	for _, now := range p.Problems() {
		if !logged[now] && now.Fault {
			write(slog.LevelError, now.String())
		} else if !logged[now] {
			write(slog.LevelWarn, now.String())
		}
		logged[now], current[now.ID] = true, true
	}
	for _, was := range old {
		if !current[was.ID] {
			write(slog.LevelInfo, "no longer so: "+was.String())
			current[was.ID] = true
		}
	}
}

// differs reports whether a SID has changed in a way that is worth a line in the log.
func (s sid) differs(was sid) bool {
	return was.state() != s.state() || !slices.Equal(was.kernel.Hops, s.kernel.Hops) || s.InUse() && was.persistent != s.persistent
}

func logSIDs(log *slog.Logger, before, p *Pass) {
	var changed []sid
	for _, s := range p.planned().SIDs {
		if s.Label == 0 || s.Owner.Kind == sr.BindingSID { // policies have lines of their own
			continue
		}
		was := before.planned().ByLabel[s.Label]
		if was == nil && s.Routed || was != nil && p.sid(s).differs(before.sid(was)) {
			changed = append(changed, p.sid(s))
		}
	}
	slices.SortFunc(changed, func(a, b sid) int { return cmp.Compare(a.Label, b.Label) })
	for _, s := range changed[:min(len(changed), maxLines)] {
		with := []any{"label", s.Label, "owner", s.Owner.String()}
		switch s.state() {
		case status.Primary:
			log.Info("SID forwards to its exit", append(with, "via", describe(s.kernel.Hops), "persistent", s.persistent)...)
		case status.Backup:
			log.Warn("SID is withdrawn, and forwards by its backup", append(with, "via", describe(s.kernel.Hops), "reason", s.reason())...)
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

func logPolicies(log *slog.Logger, before, p *plan.Plan) {
	if p.Waiting {
		return
	}
	lines, old := 0, before.Policies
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
	for i := range p.Policies {
		now := &p.Policies[i]
		if gone(now); len(old) > 0 && old[0].Key == now.Key {
			was := &old[0]
			if old = old[1:]; !before.Waiting && sameChoice(was, now) {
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
