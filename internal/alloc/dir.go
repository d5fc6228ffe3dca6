package alloc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A Dir is the Disk of a state directory.
type Dir string

// ErrLocked means that an agent is using the directory.
var ErrLocked = errors.New("another epe-agent is using it")

func (d Dir) String() string { return filepath.Join(string(d), "labels.json") }

// Lock makes the directory if need be, and keeps other agents out of it. The
// lock is on the directory itself, so that a full or read-only disk allows it.
func (d Dir) Lock() (unlock func(), err error) {
	if err := makeSynced(filepath.Clean(string(d))); err != nil {
		return nil, fmt.Errorf("making state-dir: %w", err)
	}
	dir, err := os.Open(string(d))
	if err != nil {
		return nil, fmt.Errorf("opening state-dir: %w", err)
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrLocked
		}
		return nil, errors.Join(fmt.Errorf("locking %s: %w", string(d), err), dir.Close())
	}
	// An agent that died between its rename and its sync left a store that reads
	// as written and is not yet safe. If this fails, so will the next write.
	_, _ = dir.Sync(), syncDir(filepath.Dir(filepath.Clean(string(d))))
	return func() { _ = dir.Close() }, nil
}

func makeSynced(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeSynced(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o750); err != nil {
		return err
	}
	return syncDir(filepath.Dir(dir))
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Read implements Disk.
func (d Dir) Read() ([]byte, error) { return os.ReadFile(d.String()) }

// Write implements Disk.
func (d Dir) Write(data []byte) error {
	temporary := d.String() + ".new"
	_ = os.Remove(temporary) // one left by another user could not be opened
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o644)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	// Whatever the umask: what root writes by a command, the agent's user must read.
	if err := errors.Join(err, file.Chmod(0o644), file.Sync(), file.Close()); err != nil {
		_ = os.Remove(temporary)
		return err
	}
	if err := os.Rename(temporary, d.String()); err != nil {
		return err
	}
	return syncDir(string(d))
}

// Volatile implements Disk. For a directory that does not exist yet, it judges
// the place where it would be made.
func (d Dir) Volatile() string {
	var stat unix.Statfs_t
	path := string(d)
	for unix.Statfs(path, &stat) != nil && path != filepath.Dir(path) {
		path = filepath.Dir(path)
	}
	switch uint32(stat.Type) {
	case unix.TMPFS_MAGIC:
		return string(d) + " is on tmpfs"
	case unix.RAMFS_MAGIC:
		return string(d) + " is on ramfs"
	}
	return ""
}
