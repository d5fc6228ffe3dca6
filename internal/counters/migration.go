package counters

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// A migration moves the program from one filter to another. Adding one filter and
// deleting the other are two calls, and between them packets would be counted
// twice. So for that time each filter has a stub, and one word in a map says
// which of the stubs goes on to the program.
type migration struct {
	from, to     *ebpf.Program
	turn, target *ebpf.Map
}

func newMigration(program *ebpf.Program) (m *migration, err error) {
	m = new(migration)
	var errTurn, errTarget, errFrom, errTo error
	m.turn, errTurn = ebpf.NewMap(&ebpf.MapSpec{Name: "epe_turn", Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	m.target, errTarget = ebpf.NewMap(&ebpf.MapSpec{Name: "epe_target", Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err = errors.Join(errTurn, errTarget); err == nil {
		m.from, errFrom = m.stub(0)
		m.to, errTo = m.stub(1)
		err = errors.Join(errFrom, errTo, m.target.Put(uint32(0), program))
	}
	if err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}

func (m *migration) stub(turn int32) (*ebpf.Program, error) {
	return ebpf.NewProgram(&ebpf.ProgramSpec{Name: "epe_relay", Type: ebpf.SchedCLS, License: license, Instructions: slices.Concat(code{
		asm.LoadMapValue(asm.R2, m.turn.FD(), 0),
		asm.LoadMem(asm.R2, asm.R2, 0, asm.Word),
		asm.JNE.Imm(asm.R2, turn, "done"),
		asm.LoadMapPtr(asm.R2, m.target.FD()),
		asm.Mov.Imm(asm.R3, 0),
		asm.FnTailCall.Call(),
	}, done())})
}

// switchOver ends the turn of from, and begins that of to.
func (m *migration) switchOver() error { return m.turn.Put(uint32(0), uint32(1)) }

// close leaves both stubs doing nothing.
func (m *migration) close() {
	_, _, _, _ = m.from.Close(), m.to.Close(), m.turn.Close(), m.target.Close()
}
