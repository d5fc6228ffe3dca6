package sr

// A Count is the traffic that has arrived under a label. Bytes run from that
// label to the end of the packet.
type Count struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// Plus returns the sum of two counts.
func (c Count) Plus(o Count) Count { return Count{c.Packets + o.Packets, c.Bytes + o.Bytes} }

// DefaultPinDir is where counts are kept. It is the only place on the BPF file
// system that the packaged unit can reach.
const DefaultPinDir = "/sys/fs/bpf/epe-agent"
