package frr

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

// A scripted bgpd makes its replies from a list of neighbors, and notes the questions.
type scripted struct {
	vrf, config string
	neighbors   map[string]fields
	asked       []string
}

// fields serve as a neighbor's line in the summary and as its details.
type fields map[string]any

func established(asn int, more fields) fields {
	f := fields{"state": "Established", "bgpState": "Established", "remoteAs": asn, "localAs": 1, "connectionsEstablished": 1}
	for name, value := range more {
		f[name] = value
	}
	return f
}

func down(link string) fields {
	return fields{"state": "Idle", "bgpState": "Idle", "localAs": 1, link: true}
}

func (b *scripted) ask(command string, parse func(io.Reader) error) error {
	var reply any
	switch words := strings.Fields(command); {
	case command == "show running-config":
		b.asked = append(b.asked, "config")
		return parse(strings.NewReader(b.config))
	case command == "show bgp vrf all summary json":
		reply = fields{b.vrf: fields{"ipv4Unicast": fields{"routerId": "192.0.2.1", "as": 1, "peers": b.neighbors}}}
	case command == "show bgp vrfs json":
		b.asked = append(b.asked, "vrfs")
		reply = fields{"vrfs": fields{b.vrf: fields{"type": "DFLT", "routerId": "192.0.2.1", "numConfiguredPeers": len(b.neighbors)}}}
	case command == "show bgp vrf all neighbors json":
		b.asked, reply = append(b.asked, "all"), fields{b.vrf: b.neighbors}
	case words[3] == b.vrf:
		b.asked, reply = append(b.asked, words[5]), fields{words[5]: b.neighbors[words[5]]}
	default:
		return errRefused
	}
	text, err := json.Marshal(reply)
	if err != nil {
		return err
	}
	return parse(strings.NewReader(string(text)))
}

func TestEachChangeCostsOnlyTheQuestionsThatItNeeds(t *testing.T) {
	b := &scripted{vrf: "main", config: "router bgp 1\n", neighbors: map[string]fields{"10.0.0.2": established(2, fields{"nbrExternalLink": true})}}
	var followed []*epe.Session
	r := &reader{ask: b.ask, followed: func() []*epe.Session { return followed }}
	poll := func(what, asked string, want map[string]string) {
		t.Helper()
		b.asked = nil
		expect(t, r, want)
		if got := strings.Join(b.asked, " "); got != asked {
			t.Errorf("%s: besides the summary it asked for %q, want %q", what, got, asked)
		}
	}
	poll("the start, with another name for the default VRF", "vrfs config all", map[string]string{"": "192.0.2.1 1 0"})
	if vrf := r.router.Sessions[0].VRF; vrf != sr.DefaultVRF {
		t.Errorf("the session is in the VRF %q", vrf)
	}
	poll("no change", "", nil)
	r.counted, r.swept = r.counted.Add(-2*sweepEvery), r.swept.Add(-2*sweepEvery)
	poll("much later", "vrfs all", nil)

	b.neighbors["10.0.0.9"] = established(9, fields{"dynamicPeer": true})
	poll("a dynamic neighbor comes", "10.0.0.9", map[string]string{"10.0.0.9": "Established AS9 invalid IP invalid IP>10.0.0.9"})
	delete(b.neighbors, "10.0.0.9")
	poll("it goes", "", map[string]string{"10.0.0.9": ""})

	b.neighbors["10.0.0.5"] = down("nbrUnspecifiedLink")
	poll("a neighbor with no remote-as", "10.0.0.5", map[string]string{"10.0.0.5": "Idle AS0 unclassified"})
	followed = []*epe.Session{&r.router.Sessions[1]}
	b.neighbors["10.0.0.5"] = down("nbrInternalLink")
	poll("it gets one, which the summary does not show", "10.0.0.5", map[string]string{"10.0.0.5": "Idle AS0 iBGP"})
	followed = nil
	b.neighbors["10.0.0.5"] = established(1, fields{"nbrInternalLink": true})
	poll("it comes up", "10.0.0.5", nil)
	b.neighbors["10.0.0.5"] = down("nbrExternalLink")
	poll("it is made external, and does not keep our AS", "10.0.0.5", map[string]string{"10.0.0.5": "Idle AS0"})
	delete(b.neighbors, "10.0.0.5")
	poll("it is removed", "all", map[string]string{"10.0.0.5": ""})

	b.neighbors["fe80::2"], b.config = down("nbrExternalLink"), b.config+" neighbor fe80::2 interface e3\n"
	poll("a link-local neighbor", "config all", map[string]string{"fe80::2%e3": "Idle AS0 on e3"})
	delete(b.neighbors, "fe80::2")
	poll("it is removed", "all", nil)

	for _, identifier := range []int{7, 8} {
		b.config = fmt.Sprintf("router bgp 1\n bgp confederation identifier %d\n", identifier)
		b.neighbors["10.0.0.2"] = established(2, fields{"nbrConfedExternalLink": true, "localAs": identifier})
		poll("a confederation identifier", map[int]string{7: "10.0.0.2 config all", 8: "config all"}[identifier],
			map[string]string{"": fmt.Sprint("192.0.2.1 ", identifier, " 1")})
	}
}

func TestLogCommands(t *testing.T) {
	for text, want := range map[string]bool{"log commands\n": true, "router bgp 1\n neighbor x description log commands\n": false} {
		if config, _ := parseConfig(strings.NewReader(text)); config.logsCommands != want {
			t.Errorf("%q gives %t", text, !want)
		}
	}
}

func TestGracefulShutdownIsFoundOnTheConfigurationsTimer(t *testing.T) {
	b := &scripted{vrf: "main", config: "router bgp 1\n", neighbors: map[string]fields{
		"10.0.0.2": established(2, nil), "10.0.0.3": established(3, fields{"peerGroup": "IX"}), "e1": established(4, nil),
	}}
	r := &reader{ask: b.ask}
	expect(t, r, nil)
	for _, test := range []struct{ config, want, asked string }{
		{"router bgp 1\n neighbor 10.0.0.2 description graceful-shutdown\n", "[] []", "config"},
		{"router bgp 1\n neighbor 10.0.0.2 graceful-shutdown\n", "[10.0.0.2] []", "config all"},
		{"router bgp 1\n neighbor IX graceful-shutdown\n neighbor e1 graceful-shutdown\n", "[10.0.0.3 e1] []", "config all"},
		{"router bgp 1\n bgp graceful-shutdown\n", "[10.0.0.2 10.0.0.3 e1] [default]", "config all"},
		{"router bgp 1\nexit\nrouter bgp 1 vrf red\n bgp graceful-shutdown\n", "[] []", "config all"},
		{"bgp graceful-shutdown\n!\nrouter bgp 1\n", "[10.0.0.2 10.0.0.3 e1] [default]", "config all"},
	} {
		b.config, b.asked, r.configRead = test.config, nil, r.configRead.Add(-sweepEvery)
		expect(t, r, nil)
		var drained []string
		for _, s := range r.router.Sessions {
			if s.GracefulShutdown {
				drained = append(drained, s.Neighbor)
			}
		}
		if got := fmt.Sprint(drained, r.router.GracefulShutdown); got != test.want || strings.Join(b.asked, " ") != test.asked {
			t.Errorf("with %q it asks for %q and finds %s, want %q and %s", test.config, b.asked, got, test.asked, test.want)
		}
	}
}

func TestALongConfigurationIsReadLessOften(t *testing.T) {
	for lines, want := range map[int]time.Duration{50: 5 * time.Second, 30_000: 30 * time.Second, 400_000: 5 * time.Minute} {
		if config, _ := parseConfig(strings.NewReader(strings.Repeat("!\n", lines))); config.pause() != want {
			t.Errorf("after %d lines the pause is %s, want %s", lines, config.pause(), want)
		}
	}
}
