package netns

import (
	"fmt"
	"os"
	"slices"
)

// Tell runs a story outside any test, and exits if it fails.
func Tell(tale func(T)) {
	s := &story{}
	tale(s)
	s.end()
}

type story struct {
	cleanups []func()
	failed   bool
}

func (*story) Helper()                         {}
func (*story) Logf(format string, args ...any) { fmt.Printf(format+"\n", args...) }
func (s *story) Cleanup(f func())              { s.cleanups = append(s.cleanups, f) }
func (s *story) Failed() bool                  { return s.failed }

func (s *story) Fatalf(format string, args ...any) {
	s.failed = true
	s.end()
	s.Logf(format, args...)
	os.Exit(1)
}

func (s *story) end() {
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
}
