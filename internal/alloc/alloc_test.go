package alloc

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"epe-agent/internal/sr"
)

type memory struct {
	data   []byte
	broken bool
}

func (m *memory) Read() ([]byte, error) {
	if m.data == nil {
		return nil, fs.ErrNotExist
	}
	return m.data, nil
}

func (m *memory) Write(data []byte) error {
	if m.broken {
		return errors.New("disk full")
	}
	m.data = data
	return nil
}

func (*memory) Volatile() string { return "" }
func (*memory) String() string   { return "labels.json" }

func set(name any) sr.Claim {
	return sr.Claim{Owner: sr.Owner{Kind: sr.PeerSet, Name: fmt.Sprint(name)}}
}

func pool(last sr.Label) *Pool {
	return &Pool{
		Range:  sr.Range{First: 100, Last: last},
		Pinned: func(s sr.SID) bool { return s.Label == 101 }, Foreign: func(s sr.SID) bool { return s.Label == 102 },
	}
}

func assign(a *Allocator, claim sr.Claim, p *Pool) (sr.Label, error) {
	sid, err := a.Assign(claim, p)
	return sid.Label, err
}

func TestLabelsKeepTheirOwnersInRandomHistories(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		_ = flag.Set("rapid.seed", "1")
	}
	const retain = 10 * time.Hour
	type use struct {
		owner  sr.Owner
		last   time.Time
		synced bool
	}
	rapid.Check(t, func(t *rapid.T) {
		disk, now, uses := &memory{}, time.Unix(0, 0), map[sr.Label]use{}
		a, _ := Load(disk)
		t.Repeat(map[string]func(*rapid.T){
			"pass": func(t *rapid.T) {
				wanted, p := map[sr.Label]sr.Owner{}, pool(107)
				for _, n := range rapid.SliceOfDistinct(rapid.IntRange(0, 8), rapid.ID).Draw(t, "owners") {
					claim := set(n)
					claim.Pin = rapid.SampledFrom([]sr.Label{0, 0, 0, 0, 101, 102, 104}).Draw(t, "pin")
					label, err := assign(a, claim, p)
					was, used := uses[label]
					switch {
					case label == 0 && err == nil, err == nil && claim.Pin != 0 && label != claim.Pin:
						t.Fatalf("%v got %d, and no error", claim, label)
					case label == 102 || label == 101 && claim.Pin != 101 && was.owner != claim.Owner && used:
						t.Fatalf("%v got %d, which is not free", claim, label)
					case used && was.owner != claim.Owner && now.Sub(was.last) < retain:
						t.Fatalf("label %d went from %v to %v", label, was.owner, claim.Owner)
					case label != 0:
						wanted[label] = claim.Owner
					}
				}
				a.Age(now, now.Sub(time.Unix(0, 0)), retain, func(r *Record) bool { return wanted[r.Label] == r.Owner })
				saved := a.Save() == nil
				onDisk, _ := Load(&memory{data: disk.data})
				for label, owner := range wanted {
					if r, _ := onDisk.Record(label.SID()); a.Synced(label.SID()) && r.Owner != owner || saved && !a.Synced(label.SID()) {
						t.Fatalf("label %d of %v: synced is %v, and the disk has %v", label, owner, a.Synced(label.SID()), r.Owner)
					}
					uses[label] = use{owner, now, saved}
				}
			},
			"wait":  func(t *rapid.T) { now = now.Add(time.Duration(rapid.IntRange(1, 6).Draw(t, "hours")) * time.Hour) },
			"break": func(*rapid.T) { disk.broken = !disk.broken },
			"release": func(t *rapid.T) {
				label := sr.Label(rapid.IntRange(100, 107).Draw(t, "label"))
				if _, err := a.Release(label.SID()); err == nil {
					delete(uses, label)
				}
			},
			"restart": func(t *rapid.T) {
				var err error
				if a, err = Load(disk); err != nil {
					t.Fatal(err)
				}
				for label, u := range uses {
					if !u.synced {
						delete(uses, label)
					}
				}
			},
		})
	})
}

func TestAFullRangeFailsOnlyTheLeftovers(t *testing.T) {
	a, _ := Load(&memory{})
	p, got := pool(104), ""
	for _, name := range []string{"a", "b", "c", "d", "a"} {
		label, err := assign(a, set(name), p)
		got += fmt.Sprint(label, err != nil && strings.Contains(err.Error(), "range 100-104 is full"), " ")
	}
	if want := "100 false 103 false 104 false 0 true 100 false "; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestBindingSIDsLeaveRoomForPeers(t *testing.T) {
	a, _ := Load(&memory{})
	p, bound := pool(119), 0
	for color := range sr.Color(30) {
		if label, _ := assign(a, sr.Claim{Owner: sr.Owner{Kind: sr.BindingSID, Color: color}}, p); label != 0 {
			bound++
		}
	}
	if label, err := assign(a, set("a"), p); bound != 15 || label == 0 {
		t.Errorf("%d of 20 labels are binding SIDs, and a set gets %d, %v", bound, label, err)
	}
}

func fixture(t testing.TB) []byte {
	data, err := os.ReadFile("testdata/labels-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestFormat1OpensWhole(t *testing.T) {
	clean := fixture(t)
	for _, data := range [][]byte{clean, append([]byte("\uFEFF"), bytes.ReplaceAll(clean, []byte("\n"), []byte("\r\n  "))...)} {
		a, err := Load(&memory{data: data})
		if err != nil {
			t.Fatal(err)
		}
		for want, owner := range map[sr.Label]sr.Owner{
			1012:  {Kind: sr.PeerNode, VRF: "default", Neighbor: "198.51.100.2", ASN: 64501},
			80001: {Kind: sr.PeerAdj, VRF: "red", ASN: 4200000001, Link: "eth2", Address: netip.MustParseAddr("2001:db8::2")},
			80002: set("transit").Owner,
			80003: {Kind: sr.BindingSID, Color: 100, Address: netip.MustParseAddr("192.0.2.9")},
		} {
			if got := a.Bound(owner, false, nil).Label; got != want || !a.Synced(got.SID()) {
				t.Errorf("%v has label %d, want %d", owner, got, want)
			}
		}
		if again, _ := a.encode(); !bytes.Equal(again, clean) {
			t.Errorf("written again, it is\n%s", again)
		}
	}
}

func TestAnyNameSurvivesTheStore(t *testing.T) {
	disk := &memory{}
	a, _ := Load(disk)
	claim := set(`a "state" \ é\`)
	label, _ := assign(a, claim, pool(107))
	if err := a.Save(); err != nil {
		t.Fatal(err)
	}
	if b, err := Load(disk); err != nil || b.Bound(claim.Owner, false, nil).Label != label {
		t.Errorf("it does not open whole: %v\n%s", err, disk.data)
	}
}

func TestADamagedStoreIsRefused(t *testing.T) {
	clean := string(fixture(t))
	for want, bad := range map[string]string{
		"checksum is wrong":  strings.Replace(clean, "1012", "1013", 1),
		"unexpected end":     clean[:len(clean)/2],
		"is damaged":         "",
		"invalid character":  strings.Repeat("\x00", 4096),
		"no version":         "{}",
		"reads up to 2: ins": `{"version":3,"state":"anything"}`,
	} {
		if _, err := Load(&memory{data: []byte(bad)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAStoreRemovedUnderTheAgentIsWrittenAgain(t *testing.T) {
	dir := Dir(filepath.Join(t.TempDir(), "new", "state"))
	unlock, err := dir.Lock()
	if err != nil {
		t.Fatal(err)
	}
	defer unlock()
	if _, err := dir.Lock(); !errors.Is(err, ErrLocked) {
		t.Errorf("a second lock gives %v", err)
	}
	a, _ := Load(dir)
	label, _ := assign(a, set("a"), pool(107))
	if err := errors.Join(a.Save(), os.Remove(dir.String())); err != nil {
		t.Fatal(err)
	}
	if a.Verify(); a.Synced(label.SID()) || a.Save() != nil {
		t.Fatal("the label counts as synced with no store, or the store cannot be written")
	}
	if again, err := Load(dir); err != nil || again.Bound(set("a").Owner, false, nil).Label != label {
		t.Errorf("the store lacks the label: %v", err)
	}
}

// The checksum is mended, so that the fuzzer reaches what lies behind it.
func FuzzStore(f *testing.F) {
	_, state, _ := strings.Cut(strings.ReplaceAll(string(fixture(f)), "\n", ""), `"state":`)
	f.Add(strings.TrimSuffix(state, "}"))
	f.Add(`{"last_function":65535,"labels":[{"srv6_sid":"fc00::1","kind":"binding-sid"},{"label":16,"kind":"binding-sid"}]}`)
	f.Add(`{"labels":[{"srv6_sid":"192.0.2.1"},{"label":16,"srv6_sid":"fe80::1%eth0"}]}`)
	f.Add(`{"labels":[null,{"label":16},{"label":16}]}`)
	f.Fuzz(func(t *testing.T, state string) {
		a, err := Load(&memory{data: fmt.Appendf(nil, `{"version":2,"sha256":%q,"state":%s}`, checksum([]byte(state)), state)})
		if err != nil {
			return
		}
		data, err := a.encode()
		if err != nil {
			return
		}
		if b, err := Load(&memory{data: data}); err != nil || len(b.records) != len(a.records) {
			t.Fatalf("what was written does not open whole: %v", err)
		}
	})
}

func TestSettingTheClockAgesNoLabel(t *testing.T) {
	const retain = 10 * time.Hour
	today, disk := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), &memory{}
	var a *Allocator
	restart := func() {
		var err error
		if a != nil {
			err = a.Save()
		}
		if a, _ = Load(disk); a == nil || err != nil {
			t.Fatal("the store does not load or save", err)
		}
	}
	reserve := func(name string) {
		if _, err := assign(a, set(name), pool(199)); err != nil {
			t.Fatal(err)
		}
	}
	age := func(now time.Time, running time.Duration, want string) {
		t.Helper()
		a.Age(now, running, retain, func(*Record) bool { return false })
		if got := fmt.Sprint(a.Bound(set("old").Owner, false, nil).Label, a.Bound(set("new").Owner, false, nil).Label); got != want {
			t.Fatalf("at %s the labels are %s, want %s", now, got, want)
		}
	}
	restart()
	reserve("old")
	age(today.Add(-5*time.Hour), 0, "100 0")
	reserve("new")
	restart()
	age(time.Unix(0, 0), 0, "100 103") // it boots without the time,
	age(today, time.Minute, "100 103") // and is told it
	restart()
	age(today.Add(6*time.Hour), 0, "0 103")
	age(today.Add(retain), 4*time.Hour, "0 0")
}
