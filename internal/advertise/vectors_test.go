//go:build vectors

package advertise

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

func vector(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join(os.Getenv("EPE_VECTORS"), name+".hex"))
	if err != nil {
		t.Fatal(err)
	}
	return readHex(t, string(text))
}

// We only send BGP-LS, so other projects' bytes are held to what we would send
// for the same facts.
func TestOtherProjectsBytes(t *testing.T) {
	// Theirs has the deprecated TLV 513 in both nodes, which makes three lengths longer.
	theirs := []byte(strings.ReplaceAll(vector(t, "epe-link-nlri-yabgp"), "\x02\x01\x00\x04\x00\x00\x00\x00", ""))
	theirs[3], theirs[16], theirs[36] = theirs[3]-16, theirs[16]-8, theirs[36]-8
	links, _ := exits(Node{RouterID: ip("3.3.3.3"), ASN: 200}, epe.Rules{}, sr.Network{}, 0, session(300, "4.4.4.4", "192.168.4.3", "192.168.4.4")).Links()
	if links[0].NLRI != string(theirs) {
		t.Errorf("the NLRI is\n%x, want\n%x", links[0].NLRI, theirs)
	}

	var ours tlvs
	for _, kind := range []sr.Kind{sr.PeerNode, sr.PeerAdj, sr.PeerSet} {
		Exits{}.peerSID(&ours, &epe.SID{Claim: sr.Claim{Owner: sr.Owner{Kind: kind}}}, 0, Label{Value: 100500})
	}
	if got, want := ours.take(), vector(t, "epe-attr-1101-1103-gobgp"); got != want {
		t.Errorf("the three SIDs are %x, want %x", got, want)
	}
	Exits{}.peerSID(&ours, &epe.SID{}, 0, Label{Value: 15016, Persistent: true})
	if got, want := ours.take()[4:], vector(t, "epe-peersid-value-gobmp171"); got != want {
		t.Errorf("the SID is %x, want %x", got, want)
	}
	ours.bandwidth(tlvMaxBandwidth, 1e9)
	if want := vector(t, "link-attr-delay-yabgp"); !strings.Contains(want, string(ours)) {
		t.Errorf("1 Gbit/s is %x, which is not in %x", ours, want)
	}
}
