// Package problem holds what is wrong as values. Each stage of the loop and
// each check returns its problems, and the log, show, check and the metrics
// all render the same values.
package problem

import (
	"fmt"
	"slices"

	"epe-agent/internal/sr"
)

// A Kind is a class of problems that an operator would look into in the same place.
type Kind string

// The kinds of problem.
const (
	Agent         Kind = "agent"         // the process itself
	Configuration Kind = "configuration" // a rule or a key cannot do as it says
	Conflict      Kind = "conflict"      // something else has a label, a pin or an NLRI
	Controller    Kind = "controller"    // a controller's session, or what it is told
	Counters      Kind = "counters"      // the counting program
	FRR           Kind = "frr"           // FRR does not answer, or lacks a setting
	Input         Kind = "mpls-input"    // where labelled packets are let in
	Kernel        Kind = "kernel"        // the kernel refuses a call, or lacks a setting
	Labels        Kind = "labels"        // the label range, or the SRv6 locator
	Liveness      Kind = "liveness"      // an S-BFD probe, or the reflector
	Policy        Kind = "policy"        // an SR Policy
	Steering      Kind = "steering"      // a prefix is not steered
	Store         Kind = "store"         // the label store
	Traffic       Kind = "traffic"       // packets are lost, loop, or still use a withdrawn label
)

// A Problem is one thing that is wrong. All its text is safe to print.
type Problem struct {
	ID
	// Fault means that it harms traffic, or keeps the agent from doing its job.
	// Any other problem is a warning.
	Fault bool
	// Transient means that the step may succeed if it is tried again soon.
	Transient bool

	What   string // what is wrong
	Remedy string // what to do about it, in words, if that is known
	Fix    string // a command or configuration lines to paste, if there are any
}

// An ID identifies a problem from one pass to the next, whatever its wording.
type ID struct {
	Kind    Kind
	Subject string // the label, peer, policy or setting that it is about
}

// Warning returns a problem that does no harm to traffic yet.
func Warning(kind Kind, subject any, format string, args ...any) Problem {
	return Problem{ID: ID{kind, sr.Printable(fmt.Sprint(subject))}, What: sr.Printable(fmt.Sprintf(format, args...))}
}

// Fault returns a problem that harms traffic, or keeps the agent from doing its job.
func Fault(kind Kind, subject any, format string, args ...any) Problem {
	p := Warning(kind, subject, format, args...)
	p.Fault = true
	return p
}

// WithRemedy says what to do about the problem.
func (p Problem) WithRemedy(format string, args ...any) Problem {
	p.Remedy = sr.Printable(fmt.Sprintf(format, args...))
	return p
}

// WithFix gives the lines to paste that mend the problem.
func (p Problem) WithFix(lines ...string) Problem {
	for _, line := range lines {
		if p.Fix != "" {
			p.Fix += "\n"
		}
		p.Fix += sr.Printable(line)
	}
	return p
}

// Retried marks the problem as transient.
func (p Problem) Retried() Problem {
	p.Transient = true
	return p
}

// An Error is an error that knows its remedy.
type Error struct{ What, Remedy string }

func (e Error) Error() string { return Problem{What: e.What, Remedy: e.Remedy}.String() }

// Because adds the cause to what is wrong. An Error brings its remedy with it.
func (p Problem) Because(err error) Problem {
	cause, known := err.(Error) //nolint:errorlint // the text around a wrapped Error would be lost
	if !known {
		cause.What = err.Error()
	}
	if p.What != "" {
		p.What += ": "
	}
	p.What += sr.Printable(cause.What)
	if known {
		p.Remedy = sr.Printable(cause.Remedy)
	}
	return p
}

// String is what is wrong and the remedy, on one line.
func (p Problem) String() string {
	if p.Remedy == "" {
		return p.What
	}
	return p.What + "; " + p.Remedy
}

// A List is problems in the order in which they were found.
type List []Problem

// Add appends problems.
func (l *List) Add(problems ...Problem) { *l = append(*l, problems...) }

// AddFailure appends a transient fault, unless err is nil.
func (l *List) AddFailure(kind Kind, subject any, err error) {
	if err != nil {
		l.Add(Fault(kind, subject, "").Because(err).Retried())
	}
}

// Faults returns the text of each fault.
func (l List) Faults() []string { return l.lines(true) }

// Warnings returns the text of each warning.
func (l List) Warnings() []string { return l.lines(false) }

func (l List) lines(faults bool) (lines []string) {
	for _, p := range l {
		if p.Fault == faults {
			lines = append(lines, p.String())
		}
	}
	return lines
}

// Count returns the number of problems of a kind.
func (l List) Count(kind Kind) (n int) {
	for _, p := range l {
		if p.Kind == kind {
			n++
		}
	}
	return n
}

// HasTransient reports whether any of the problems may go if its step is tried again.
func (l List) HasTransient() bool {
	return slices.ContainsFunc(l, func(p Problem) bool { return p.Transient })
}
