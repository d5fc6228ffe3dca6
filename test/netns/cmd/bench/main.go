// Command bench measures each figure of docs/performance.md beside its baseline.
package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"epe-agent/test/netns"
	"epe-agent/test/netns/machine"
)

var benchmarks = []struct {
	name string
	mpls bool
	run  func(*netns.Lab)
}{
	{"send", false, send},
	{"idle", false, idle},
	{"program", false, program},
	{"table", false, fromController},
	{"frr-table", false, fromFRR},
	{"failover", true, failover},
	{"failover-small-buffer", true, func(lab *netns.Lab) { netns.ZebraFlags = nil; failover(lab) }},
	{"probes", false, probes},
	{"install", true, install},
	{"carrier", true, carrier},
	{"withdraw", true, withdraw},
	{"policy", true, policyChange},
	{"forward", true, forward},
	{"forward-6.12", true, forward},
	{"srv6", true, srv6},
	{"memory", true, memory},
	{"scale", true, scale},
	{"scale-policies", true, scalePolicies},
	{"soak", true, soak},
}

func main() {
	if err := run(regexp.MustCompile(os.Args[len(os.Args)-1])); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(chosen *regexp.Regexp) error {
	if machine.Inside() && chosen.String() == reflectorRole {
		return runReflector()
	}
	if !machine.Inside() {
		if err := machine.Build(); err != nil {
			return err
		}
		fmt.Println("Each figure is a median, with the lowest and highest in brackets.")
	}
	for _, b := range benchmarks {
		job := machine.Job{Args: []string{"bench", "^" + b.name + "$"}, Stdout: os.Stdout, NoMPLS: !b.mpls}
		if !chosen.MatchString(b.name) {
			continue
		}
		if strings.HasSuffix(b.name, "-6.12") {
			job.Kernel = "6.12"
		}
		if machine.Inside() {
			netns.ZebraFlags = []string{"-s", "90000000"} // as in the /etc/frr/daemons that FRR comes with
			netns.Tell(func(t netns.T) { b.run(netns.New(t)) })
		} else if err := job.Run(context.Background()); err != nil {
			return err
		}
	}
	return nil
}

// samples are repeated measurements of one thing.
type samples []float64

func (s *samples) add(v float64)        { *s = append(*s, v) }
func (s *samples) took(d time.Duration) { s.add(d.Seconds() * 1000) }
func (s samples) median() float64       { return slices.Sorted(slices.Values(s))[len(s)/2] }

func (s samples) in(unit string) string {
	return fmt.Sprintf("%.6g %s [%.6g, %.6g]", s.median(), unit, slices.Min(s), slices.Max(s))
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "NOT MET"
}

// row prints a figure beside its baseline. A negative target is a least ratio.
// Each run is divided by the baseline that was measured next to it, as a
// machine's speed drifts by more than some of the targets allow.
func row(what string, ours samples, against string, baseline samples, unit string, target float64) {
	var ratios samples
	for i, v := range ours {
		ratios.add(v / baseline[i*len(baseline)/len(ours)])
	}
	ratio := ratios.median()
	goal := fmt.Sprintf("at most %gx: %s", target, verdict(ratio <= target))
	if target < 0 {
		goal = fmt.Sprintf("at least %gx: %s", -target, verdict(ratio >= -target))
	}
	fmt.Printf("\n%s\n  %-34s %s\n  %-34s %s\n  %.3fx of %d runs; target %s\n", what, "epe-agent", ours.in(unit), against, baseline.in(unit), ratio, len(ours), goal)
}
