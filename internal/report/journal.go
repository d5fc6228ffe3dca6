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
			write(slog.LevelInfo, "cleared: "+was.String())
			current[was.ID] = true
		}
	}
	for _, level := range []slog.Level{slog.LevelError, slog.LevelWarn, slog.LevelInfo} {
		if more := lines[level] - maxLines; more > 0 {
			log.Log(context.Background(), level, "more problems changed than are logged; see epe-agent show", "more", more)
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
			log.Info("SID forwards to its exit", append(with, "via", sr.DescribeHops(s.kernel.Hops), "persistent", s.persistent)...)
		case status.Drained:
			log.Info("SID is withdrawn to drain its exit, and still forwards there", append(with, "via", sr.DescribeHops(s.kernel.Hops), "reason", s.reason())...)
		case status.Backup:
			log.Warn("SID is withdrawn, and forwards by its backup", append(with, "via", sr.DescribeHops(s.kernel.Hops), "reason", s.reason())...)
		default:
			log.Info("SID does not forward", append(with, "reason", s.reason())...)
		}
	}
	if more := len(changed) - maxLines; more > 0 {
		log.Info("more SIDs changed than are logged; see epe-agent show", "more", more)
	}
}

func logPolicies(log *slog.Logger, before, p *plan.Plan) {
	lines := 0
	line := func(write func(string, ...any), message string, with ...any) {
		if lines++; lines <= maxLines {
			write(message, with...)
		}
	}
	for was, is := range policy.Pairs(before.Policies, p.Policies) {
		if is == nil {
			line(log.Info, "policy is gone", "policy", was.Key)
			continue
		}
		change := "it is new"
		if was != nil && !was.Waiting {
			change = is.Change(was)
		}
		switch {
		case change == "" || is.Waiting:
		case is.Active == nil:
			line(log.Warn, "policy is down", "policy", is.Key, "reason", is.Paths[0].Why, "change", change)
		case is.Dropping:
			line(log.Warn, "policy drops its traffic", "policy", is.Key, "reason", is.Active.Why, "change", change)
		default:
			line(log.Info, "policy is up", "policy", is.Key, "binding-sid", is.BindingSID.OrNone(), "preference", is.Active.Preference,
				"from", origin(is.Active.CandidatePath), "via", sr.DescribeHops(sr.HopsOf(is.Active.Shares)), "change", change)
		}
	}
	if lines > maxLines {
		log.Info("more policies changed than are logged; see epe-agent show policies", "more", lines-maxLines)
	}
}
