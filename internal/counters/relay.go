package counters

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// A relay moves the program from one filter to another. Adding one filter and
// deleting the other are two calls, and between them packets would be counted
// twice. So for that time each filter has a stub, and one word in a map says
// which of the stubs goes on to the program.
type relay struct {
	from, to     *ebpf.Program
	turn, target *ebpf.Map
}

func newRelay(program *ebpf.Program) (r *relay, err error) {
	r = new(relay)
	var errTurn, errTarget, errFrom, errTo error
	r.turn, errTurn = ebpf.NewMap(&ebpf.MapSpec{Name: "epe_turn", Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	r.target, errTarget = ebpf.NewMap(&ebpf.MapSpec{Name: "epe_target", Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err = errors.Join(errTurn, errTarget); err == nil {
		r.from, errFrom = r.stub(0)
		r.to, errTo = r.stub(1)
		err = errors.Join(errFrom, errTo, r.target.Put(uint32(0), program))
	}
	if err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *relay) stub(turn int32) (*ebpf.Program, error) {
	return ebpf.NewProgram(&ebpf.ProgramSpec{Name: "epe_relay", Type: ebpf.SchedCLS, License: license, Instructions: slices.Concat(code{
		asm.LoadMapValue(asm.R2, r.turn.FD(), 0),
		asm.LoadMem(asm.R2, asm.R2, 0, asm.Word),
		asm.JNE.Imm(asm.R2, turn, "done"),
		asm.LoadMapPtr(asm.R2, r.target.FD()),
		asm.Mov.Imm(asm.R3, 0),
		asm.FnTailCall.Call(),
	}, done())})
}

// switchOver ends the turn of from, and begins that of to.
func (r *relay) switchOver() error { return r.turn.Put(uint32(0), uint32(1)) }

// close leaves both stubs doing nothing.
func (r *relay) close() { _, _, _, _ = r.from.Close(), r.to.Close(), r.turn.Close(), r.target.Close() }
