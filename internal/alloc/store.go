package alloc

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"epe-agent/internal/sr"
)

// The store's formats, which docs/labels.md describes. A store is written in the
// oldest that can hold it, so that a router with no SRv6 SID can go back to an
// older release.
const (
	labelsOnly = 1
	withSRv6   = 2
	newest     = withSRv6
)

// A Disk holds the store's bytes.
type Disk interface {
	// Read returns fs.ErrNotExist if there is no store yet.
	Read() ([]byte, error)
	// Write replaces the store atomically, and returns once that is synced.
	Write(data []byte) error
	// Volatile says why the store would not outlive a reboot, or is "".
	Volatile() string
	// String names the store for the operator.
	String() string
}

type envelope struct {
	Version int    `json:"version"`
	SHA256  string `json:"sha256"`
	State   *state `json:"state"`
}

type state struct {
	Last         sr.Label          `json:"last_label"`
	LastFunction uint16            `json:"last_function,omitempty"`
	LinkIDs      map[string]uint32 `json:"link_ids"`
	Inputs       []string          `json:"mpls_input"`
	Labels       []*Record         `json:"labels,omitempty"`
}

// Load reads the store. It never changes it.
func Load(disk Disk) (*Allocator, error) {
	a := &Allocator{
		disk: disk, records: map[sr.SID]*Record{}, current: map[holder]*Record{},
		linkIDs: map[string]uint32{}, freed: map[sr.SID]bool{},
	}
	data, err := disk.Read()
	if errors.Is(err, fs.ErrNotExist) {
		return a, nil
	}
	if err != nil {
		return nil, fmt.Errorf("reading the label store: %w", err)
	}
	var file envelope
	err = json.Unmarshal(bytes.TrimPrefix(data, []byte("\uFEFF")), &file)
	if file.Version > newest {
		return nil, fmt.Errorf("the label store %s has format %d, and this agent reads up to %d: "+
			"install the newer agent again, or restore a copy from before the upgrade", disk, file.Version, newest)
	}
	if err == nil {
		err = a.decode(file, data)
	}
	if err != nil {
		return nil, fmt.Errorf("the label store %s is damaged (%w): restore it from a backup, or move it away "+
			"to start with new labels; those still in the kernel will not be given to other peers", disk, err)
	}
	a.onDisk = sha256.Sum256(data)
	return a, nil
}

// Verify has the store written again if it has been removed or changed since
// the last Save.
func (a *Allocator) Verify() {
	data, err := a.disk.Read()
	removed := errors.Is(err, fs.ErrNotExist)
	changed := !a.dirty && sha256.Sum256(data) != a.onDisk
	if len(a.records) > 0 && (removed || changed) {
		for _, r := range a.records {
			r.synced = false
		}
		a.dirty = true
	}
}

func checksum(compact []byte) string { return fmt.Sprintf("%x", sha256.Sum256(compact)) }

// stateOf returns the text of a valid store's state, without the white space
// that an editor or a copy may change. It saves parsing the file twice more.
func stateOf(file []byte) []byte {
	_, file, _ = bytes.Cut(file, []byte(`"state"`))
	compact, quoted, escaped := make([]byte, 0, len(file)), false, false
	for _, c := range file {
		if quoted || c > ' ' {
			compact = append(compact, c)
		}
		quoted, escaped = quoted != (c == '"' && !escaped), c == '\\' && !escaped
	}
	return bytes.TrimSuffix(bytes.TrimPrefix(compact, []byte(":")), []byte("}"))
}

func (a *Allocator) decode(file envelope, data []byte) error {
	s := file.State
	if file.Version < 1 || s == nil {
		return errors.New("it has no version or no state")
	}
	if checksum(stateOf(data)) != file.SHA256 {
		return errors.New("its checksum is wrong")
	}
	a.Expect(len(s.Labels))
	for _, r := range s.Labels {
		if r == nil || !isValid(r.SID, file.Version) {
			return errors.New("a record has no valid label or SRv6 SID")
		}
		if a.records[r.SID] != nil || !r.Retired && a.current[r.holder()] != nil {
			return fmt.Errorf("%s or its owner appears twice", r.Noun())
		}
		r.synced, a.records[r.SID] = true, r
		if !r.Retired {
			a.current[r.holder()] = r
		}
	}
	maps.Copy(a.linkIDs, s.LinkIDs)
	a.last, a.lastFunction, a.inputs = s.Last, s.LastFunction, s.Inputs
	return nil
}

func isValid(sid sr.SID, version int) bool {
	if sid.IsSRv6() {
		return version >= withSRv6 && sid.Label == 0 && sr.CanBeSID(sid.IPv6)
	}
	return sr.MinLabel <= sid.Label && sid.Label <= sr.MaxLabel
}

// encode writes one record to a line, for grep and diff.
func (a *Allocator) encode() ([]byte, error) {
	sids := slices.SortedFunc(maps.Keys(a.records), sr.SID.Compare)
	version, s := labelsOnly, state{Last: a.last, LinkIDs: a.linkIDs, Inputs: a.inputs}
	if slices.ContainsFunc(sids, sr.SID.IsSRv6) {
		version, s.LastFunction = withSRv6, a.lastFunction
	}
	head, err := json.Marshal(s)
	if err != nil {
		return nil, err
	}
	body := bytes.NewBuffer(append(make([]byte, 0, 128*len(a.records)), head[:len(head)-1]...))
	body.WriteString(",\"labels\":[\n")
	lines := json.NewEncoder(body)
	for i, sid := range sids {
		if i > 0 {
			body.Truncate(body.Len() - 1)
			body.WriteString(",\n")
		}
		if err := lines.Encode(a.records[sid]); err != nil {
			return nil, err
		}
	}
	body.WriteString("]}")
	sum := checksum(bytes.ReplaceAll(body.Bytes(), []byte("\n"), nil))
	return fmt.Appendf(nil, "{\"version\":%d,\"sha256\":%q,\"state\":\n%s}\n", version, sum, body), nil
}

// Save writes the store if it has changed since it was last written.
func (a *Allocator) Save() error {
	if !a.dirty {
		return nil
	}
	data, err := a.encode()
	if err == nil {
		err = a.disk.Write(data)
	}
	if err != nil {
		return fmt.Errorf("writing the label store: %w", err)
	}
	for _, r := range a.records {
		r.synced = true
	}
	clear(a.freed)
	a.dirty, a.onDisk = false, sha256.Sum256(data)
	return nil
}

// Volatile says why the store would not outlive a reboot, or is "".
func (a *Allocator) Volatile() string { return a.disk.Volatile() }
