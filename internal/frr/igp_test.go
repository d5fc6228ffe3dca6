package frr

import (
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/igp"
)

// replies is a daemon that knows these commands.
type replies map[string]string

func (r replies) ask(command string, parse func(io.Reader) error) error {
	if reply, known := r[command]; known {
		return parse(strings.NewReader(reply))
	}
	return errRefused
}

// isisd is router a of a - b - c, with b, c and d on a LAN too. Their SRGBs start
// at 16000, 17000, 18000 and 19000, and their names differ only after the 14
// characters that a header has. FRR gave the link from b to a no addresses.
func isisd(t testing.TB) replies {
	return replies{
		"show isis database":                     sample(t, "8.4-isis-headers.txt"),
		"show isis database detail":              sample(t, "8.4-isis-lsps.txt"),
		"show isis mpls-te database vertex json": sample(t, "8.4-isis-vertices.json"),
	}
}

func database(t *testing.T, p protocol, daemon replies) *igp.Database {
	t.Helper()
	s := source{protocol: p}
	if err := s.poll(daemon.ask); err != nil {
		t.Fatal(err)
	}
	return s.latest
}

// resolve returns the labels of a list such as "192.0.2.1 10.0.0.1>10.0.0.2", or the first error.
func resolve(db *igp.Database, list string) string {
	walk, labels := igp.View{Databases: []*igp.Database{db}}.Walk(), ""
	for segment := range strings.FieldsSeq(list) {
		local, remote, isLink := strings.Cut(segment, ">")
		sid, err := walk.Prefix(netip.MustParseAddr(local), 0)
		if isLink {
			sid, err = walk.Adjacency(netip.MustParseAddr(local), netip.MustParseAddr(remote))
		}
		if err != nil {
			return err.Error()
		}
		walk.Take(sid.Labels[0])
		labels += fmt.Sprint(sid.Labels)
	}
	return labels
}

func expectLabels(t *testing.T, db *igp.Database, wants map[string]string) {
	t.Helper()
	for list, want := range wants {
		if got := resolve(db, list); got != want {
			t.Errorf("%s: got %s, want %s", list, got, want)
		}
	}
}

func TestISIS(t *testing.T) {
	expectLabels(t, database(t, isis, isisd(t)), map[string]string{
		"10.255.0.2 10.255.0.3 2001:db8:ff::4":                  "[16002][17003][18064]",
		"10.255.0.2 10.0.2.2>10.0.2.3 10.255.0.4":               "[16002][15002][18004]",
		"10.255.0.2 2001:db8:2::2>2001:db8:2::3":                "[16002][15003]",
		"10.255.0.2 10.0.1.2>10.0.1.1 10.255.0.4":               "[16002][15000][16004]",
		"10.255.0.2 10.0.3.2>10.0.3.4 10.255.0.1":               "[16002][15001][19001]",
		"10.255.0.2 2001:db8:3::2>2001:db8:3::3 2001:db8:ff::1": "[16002][15007][18061]",
		"10.0.2.2>10.0.2.3":                                     "only core-router-fra-b has that link, and the label would be read by core-router-fra-a",
		"10.254.0.2":                                            "IS-IS has no prefix SID for that address",
	})
}

func TestISISWithoutTrafficEngineeringStillHasPrefixSIDs(t *testing.T) {
	daemon := isisd(t)
	daemon["show isis mpls-te database vertex json"] = "MPLS-TE is disabled for Area 1\n"
	db := database(t, isis, daemon)
	expectLabels(t, db, map[string]string{"10.255.0.2 10.255.0.3": "[16002][17003]"})
	if got := resolve(db, "10.255.0.2 10.0.1.2>10.0.1.1"); !strings.Contains(got, `switch on "mpls-te on"`) {
		t.Errorf("a link gives %s", got)
	}
}

func TestARouterThatNoLSPListsIsUnreachable(t *testing.T) {
	daemon := isisd(t)
	const detail = "show isis database detail"
	daemon[detail] = strings.Replace(daemon[detail], "  Extended Reachability: 0000.0000.0004.00 (Metric: 0)\n", "", 1)
	expectLabels(t, database(t, isis, daemon), map[string]string{"10.255.0.2 10.255.0.4": "IS-IS has lost every adjacency to core-router-fra-d"})
}

// In the samples, 1, 3 and 4 are each linked to 2, whose SRGB alone starts at 21000.
func TestOSPF(t *testing.T) {
	for _, version := range []string{"8.4", "10.3"} {
		daemon := replies{"show ip ospf json": sample(t, "8.4-ospf.json"), "show ip ospf mpls-te database json": sample(t, version+"-ospf-te.json")}
		expectLabels(t, database(t, ospf, daemon), map[string]string{
			"10.254.0.2 10.254.0.3":                          "[20002][21003]",
			"10.0.1.1>10.0.1.2 10.0.2.1>10.0.2.2 10.254.0.4": "[15501 15500][15503 15502][20004]",
			"10.0.1.1>10.0.2.2":                              "10.254.0.1 advertises no Adjacency SID for that link",
		})
	}
}

func TestOnlyAChangedLSPHasTheDatabaseReadAgain(t *testing.T) {
	daemon, s := isisd(t), source{protocol: isis}
	label := func() string {
		if err := s.poll(daemon.ask); err != nil {
			t.Fatal(err)
		}
		return resolve(s.latest, "10.255.0.2")
	}
	label()
	daemon["show isis database detail"] = strings.Replace(daemon["show isis database detail"], "Index: 2,", "Index: 22,", 1)
	daemon["show isis database"] = strings.ReplaceAll(daemon["show isis database"], " 11", " 10") // the lifetimes run down
	if got := label(); got != "[16002]" {
		t.Errorf("it was read again, and gives %s", got)
	}
	daemon["show isis database"] = strings.Replace(daemon["show isis database"], "0x00000003", "0x00000004", 1)
	if got := label(); got != "[16022]" {
		t.Errorf("after a new LSP it gives %s", got)
	}
}

func TestADatabaseOutlastsItsDaemonsRestart(t *testing.T) {
	s, now := source{protocol: isis, owner: &IGP{}}, time.Unix(0, 0)
	s.owner.staleTime.Store(int64(time.Minute))
	whole := database(t, isis, isisd(t))
	onlySelf := igp.New("IS-IS", whole.Routers[:1])
	for i, step := range []struct {
		after      time.Duration
		db         *igp.Database
		err        error
		resolves   bool
		incomplete bool
	}{
		{0, whole, nil, true, false},
		{time.Second, nil, errClosed, true, true},
		{50 * time.Second, nil, errNoSIDs, true, true},
		{time.Second, onlySelf, nil, true, true},
		{59 * time.Second, onlySelf, nil, true, true},
		{time.Second, onlySelf, nil, false, false},
		{time.Second, whole, nil, true, false},
		{time.Second, nil, fs.ErrNotExist, true, true},
		{time.Minute, nil, fs.ErrNotExist, false, false},
	} {
		had := s.latest
		now, s.latest = now.Add(step.after), step.db
		state := s.settle(now, had, step.err, i == 0)
		resolves := state.db != nil && resolve(state.db, "10.255.0.2 10.255.0.3") == "[16002][17003]"
		if resolves != step.resolves || state.incomplete != step.incomplete {
			t.Errorf("step %d: it resolves: %t, and is incomplete: %t", i, resolves, state.incomplete)
		}
	}
}

func TestWithNoIGPTheReasonSaysWhatToSwitchOn(t *testing.T) {
	g := NewIGP(t.TempDir(), func() {})
	defer g.Stop()
	view := g.View(time.Minute)
	for view.Incomplete { // on a machine so slow that View did not wait long enough
		time.Sleep(time.Millisecond)
		view = g.View(time.Minute)
	}
	if !strings.Contains(view.Missing, `"mpls-te on" under "router isis"`) || !strings.Contains(view.Missing, `"mpls-te on" under "router ospf"`) {
		t.Errorf("the reason is %q", view.Missing)
	}
}

func FuzzIGPReplies(f *testing.F) {
	f.Add(sample(f, "8.4-isis-lsps.txt"), sample(f, "8.4-isis-vertices.json"))
	f.Add("\x1b.00-00 * 1 0x00000001 0x0001 1 0/0/0\n  Extended Reachability: .\n    Neighbor-ID: x\n", sample(f, "10.3-ospf-te.json"))
	f.Fuzz(func(t *testing.T, lsps, te string) {
		daemon := replies{"show isis database detail": lsps, "show isis mpls-te database vertex json": te, "show ip ospf mpls-te database json": te}
		for _, p := range []protocol{isis, ospf} {
			routers, _ := p.read(daemon.ask, "")
			for _, list := range []string{"10.255.0.2 10.0.2.2>10.0.2.3 10.255.0.4", "10.0.1.1>10.0.1.2 10.254.0.3"} {
				if got := resolve(igp.New(p.name, routers), list); strings.ContainsAny(got, "\x1b\n") {
					t.Fatalf("control characters came through: %q", got)
				}
			}
		}
	})
}
