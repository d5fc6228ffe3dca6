package counters

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// From Linux 6.6 on, the program can be attached with tcx. That runs it before
// every tc filter, needs no qdisc, and costs about half of what a filter does.
//
// Such an attachment lasts while it is pinned, and without CAP_SYS_ADMIN the pin is
// the only way to find it again. So the pins are always in the default directory, and
// with another pin-dir the program is a filter: a change of pin-dir leaves nothing behind.

// canUseTCX reports whether the program may be attached so when its counts are pinned in dir.
func canUseTCX(dir string) bool {
	if filepath.Clean(dir) != sr.DefaultPinDir {
		return false
	}
	_, err := link.QueryPrograms(link.QueryOptions{Target: sr.LoopbackIndex, Attach: ebpf.AttachTCXIngress})
	return err == nil
}

// tcxPins is how the names of this network namespace's pins begin. Each ends in an interface's index.
func tcxPins() (string, error) {
	path, err := pinPath(sr.DefaultPinDir, "tcx")
	return path + "-", err
}

// attachTCX puts a program on an interface. It takes the place of an earlier agent's in one step.
func attachTCX(index int, program *ebpf.Program) error {
	pins, err := tcxPins()
	if err != nil {
		return err
	}
	pin := pins + strconv.Itoa(index)
	if old, err := link.LoadPinnedLink(pin, nil); err == nil {
		// With ENOLINK, it was on another interface that had this index.
		if err := errors.Join(old.Update(program), old.Close()); !errors.Is(err, unix.ENOLINK) {
			return err
		}
	}
	if err := detachPinned(pin); err != nil {
		return err
	}
	attached, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()})
	if err != nil {
		return err
	}
	return errors.Join(attached.Pin(pin), attached.Close())
}

// detachTCX takes the program off every interface but those with these indexes. It
// also frees what is left of namespaces that have gone, as each pin holds a program's maps.
func detachTCX(keep map[int]bool) error {
	ours, err := tcxPins()
	pins, _ := filepath.Glob(filepath.Join(sr.DefaultPinDir, "tcx-*")) // the pattern is well formed
	for _, pin := range pins {
		name, isOurs := strings.CutPrefix(pin, ours)
		if index, _ := strconv.Atoi(name); isOurs && !keep[index] {
			err = errors.Join(err, detachPinned(pin))
		} else if !isOurs && hasLostItsInterface(pin) {
			_ = detachPinned(pin) // it is only memory
		}
	}
	return err
}

func hasLostItsInterface(pin string) bool {
	attached, err := link.LoadPinnedLink(pin, nil)
	if err != nil {
		return false
	}
	defer func() { _ = attached.Close() }()
	info, err := attached.Info()
	return err == nil && info.TCX() != nil && info.TCX().Ifindex == 0
}

// detachPinned does not leave it to the pin's removal, which takes effect only some time later.
func detachPinned(pin string) error {
	attached, err := link.LoadPinnedLink(pin, nil)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, fs.ErrPermission): // root has run the agent by hand; the directory is still ours
		err = os.Remove(pin)
	case err == nil:
		err = errors.Join(attached.Detach(), attached.Unpin(), attached.Close())
	}
	if err != nil {
		return fmt.Errorf("removing %s: %w", pin, err)
	}
	return nil
}
