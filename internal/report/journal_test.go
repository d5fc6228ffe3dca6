package report

import (
	"log/slog"
	"strings"
	"testing"

	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
)

func TestTheLogKnowsAProblemByItsKindAndSubject(t *testing.T) {
	missing := func(link string) problem.Problem {
		return problem.Warning(problem.Configuration, link, "the core interface %s does not exist", link)
	}
	refused := func(n int) problem.Problem {
		return problem.Fault(problem.Kernel, "labels", "%d labels are not in the kernel", n).WithRemedy("load the module")
	}
	before := &Pass{In: &plan.Inputs{Problems: problem.List{missing("a"), missing("b"), refused(3)}}}
	after := &Pass{In: &plan.Inputs{Problems: problem.List{missing("b"), missing("c"), refused(2)}}}

	var log strings.Builder
	LogChanges(slog.New(slog.NewTextHandler(&log, nil)), before, after)
	want := []string{
		`level=WARN msg="the core interface c does not exist"`,
		`level=ERROR msg="2 labels are not in the kernel; load the module"`,
		`level=INFO msg="cleared: the core interface a does not exist"`,
	}
	got := strings.Split(strings.TrimSpace(log.String()), "\n")
	for i := range max(len(got), len(want)) {
		if len(got) != len(want) || !strings.HasSuffix(got[i], want[i]) {
			t.Fatalf("the log is\n%s", &log)
		}
	}
}

func TestTheLogSaysHowManyProblemsItLeavesOut(t *testing.T) {
	pass := &Pass{In: &plan.Inputs{}}
	for n := range maxLines + 7 {
		pass.In.Problems.Add(problem.Warning(problem.Configuration, n, "problem %d", n))
	}
	var log strings.Builder
	LogChanges(slog.New(slog.NewTextHandler(&log, nil)), nil, pass)
	if strings.Count(log.String(), "\n") != maxLines+1 || !strings.HasSuffix(log.String(), "more=7\n") {
		t.Fatalf("the log is\n%s", &log)
	}
}
