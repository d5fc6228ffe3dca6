package fib

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestALargeGroupWaitsForTheIGPButNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c convergence
		expect := func(when string, want time.Duration) {
			start := time.Now()
			if c.await(); time.Since(start) != want {
				t.Errorf("%s, it waited for %s, want %s", when, time.Since(start), want)
			}
		}
		expect("with no route", 0)
		c.note()
		expect("after one route", convergenceGap)

		time.Sleep(time.Second)
		c.note()
		go func() {
			for range 100 {
				time.Sleep(7 * time.Millisecond)
				c.note()
			}
		}()
		expect("while routes keep coming", longestConvergence)
		expect("for the next group", 0)
		time.Sleep(time.Second)
	})
}
