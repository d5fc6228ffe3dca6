package sr

import "fmt"

// A WeightedHop is a next hop of an IP route, with a weight from 1 to 256.
type WeightedHop struct {
	NextHop
	Weight int
}

// Steered is what the kernel does with the prefixes that ask to be steered.
type Steered struct {
	Groups []SteeredGroup
	// Backlog means that some changed prefixes have yet to be written.
	Backlog bool
	// NoAnchor says why groups cannot outlive the failure of their links, if they cannot.
	NoAnchor error
	// SplitAt is the most routes that one next-hop group may have, if some prefixes
	// need several groups because of that. Otherwise it is 0.
	SplitAt int
}

// A SteeredGroup is what the kernel does with one group of prefixes.
type SteeredGroup struct {
	Routes int // how many point at its next-hop group
	// Held means that it is as it was before the agent restarted.
	Held bool
	// Err says why it has no next-hop group.
	Err error

	Refused      int // prefixes whose routes the kernel refused
	FirstRefused Destination
	WhyRefused   error
}

// Refuse records a prefix whose route the kernel refused.
func (g *SteeredGroup) Refuse(d Destination, err error) {
	if g.Refused++; g.Refused == 1 || d.Compare(g.FirstRefused) < 0 {
		g.FirstRefused, g.WhyRefused = d, err
	}
}

// Refusal names the first prefix that was refused, and says why.
func (g SteeredGroup) Refusal() string { return fmt.Sprintf("%s: %v", g.FirstRefused, g.WhyRefused) }

// A SteeredRoute is what the kernel does with one prefix.
type SteeredRoute struct {
	Installed bool
	Hops      []WeightedHop // none if it drops
	// Inherited means that the route is from before a restart, and has not been asked for since.
	Inherited bool
	// Beaten means that zebra prefers a static, connected or IGP route to BGP's.
	Beaten bool
	Err    error // why the kernel refused it
}
