package policy

// Constraints are what a configured path was computed under. The headend
// reports them (RFC 9857 §5.6) and does not check them.
type Constraints struct {
	Protected, Unprotected, Strict bool
	Fixed, HopByHop                bool
	Algorithm                      *uint8
	Topology                       *uint16

	ExcludeAny, IncludeAny, IncludeAll []uint32 // administrative groups, as bit masks
	ExcludeSRLGs                       []uint32
	Bandwidth                          float64 // bit/s
	Disjoint                           *Disjoint
	Bidirectional                      *Bidirectional
	Metrics                            []Metric
}

// Disjoint names a group of paths that should share no resource.
type Disjoint struct {
	Group            uint32
	SRLG, Node, Link bool
	Fallback         bool // to a lesser disjointness
	BestPathFallback bool
}

// Bidirectional names a pair of paths in opposite directions.
type Bidirectional struct {
	Group             uint32
	Reverse, CoRouted bool
}

// A Metric is a constraint on a path, or a property of a list.
type Metric struct {
	Type                 uint8
	Optimize             bool
	AbsoluteMargin       bool
	Margin, Bound, Value *uint32
}
