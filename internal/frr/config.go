package frr

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"maps"
	"slices"
	"strings"

	"epe-agent/internal/sr"
)

// An instance holds what only the running configuration says about one
// "router bgp".
type instance struct {
	asn, confederation sr.ASN
	interfaces         map[string]string // of link-local neighbors
	// gracefulShutdown is set for the whole instance, and shuttingDown for single neighbors and peer groups.
	gracefulShutdown bool
	shuttingDown     map[string]bool
}

func (in instance) equal(other instance) bool {
	return in.asn == other.asn && in.confederation == other.confederation && in.gracefulShutdown == other.gracefulShutdown &&
		maps.Equal(in.interfaces, other.interfaces) && maps.Equal(in.shuttingDown, other.shuttingDown)
}

// A runningConfig is the part of bgpd's configuration that we read.
type runningConfig struct {
	// instances are by VRF, and the default VRF's is under "". Views forward
	// nothing and are left out.
	instances    map[string]instance
	logsCommands bool
	lines        int
}

func parseConfig(text io.Reader) (runningConfig, error) {
	config := runningConfig{instances: map[string]instance{}}
	vrf, inside, allShutDown := "", false, false
	lines := bufio.NewScanner(text)
	for lines.Buffer(nil, 16<<20); lines.Scan(); {
		line := lines.Bytes()
		config.lines++
		if len(line) > 0 && line[0] != ' ' && line[0] != '!' {
			inside = false
			config.logsCommands = config.logsCommands || string(line) == "log commands"
			allShutDown = allShutDown || string(line) == "bgp graceful-shutdown" // FRR prints it before the instances
		}
		if !inside && !bytes.HasPrefix(line, []byte("router bgp ")) {
			continue
		}
		words := append(strings.Fields(string(line)), "", "", "", "", "")
		switch in := config.instances[vrf]; {
		case !inside && words[3] != "view":
			if vrf, inside = "", true; words[3] == "vrf" {
				vrf = words[4]
			}
			asn, _ := sr.ParseASN(words[2])
			config.instances[vrf] = instance{asn: asn, interfaces: map[string]string{}, gracefulShutdown: allShutDown, shuttingDown: map[string]bool{}}
		case !inside:
		case slices.Equal(words[:3], []string{"bgp", "confederation", "identifier"}):
			in.confederation, _ = sr.ParseASN(words[3])
			config.instances[vrf] = in
		case words[0] == "bgp" && words[1] == "graceful-shutdown":
			in.gracefulShutdown = true
			config.instances[vrf] = in
		case words[0] == "neighbor" && words[2] == "graceful-shutdown":
			in.shuttingDown[words[1]] = true
		case words[0] == "neighbor" && words[2] == "interface" && strings.Contains(words[1], ":"):
			in.interfaces[words[1]] = words[3]
		}
	}
	return config, lines.Err()
}

// eachRunningConfig gives parse the configuration of each daemon that answers.
func eachRunningConfig(ctx context.Context, dir string, daemons []string, parse func(daemon string, config io.Reader)) {
	for _, daemon := range daemons {
		if v, err := dial(ctx, Socket(dir, daemon)); err == nil {
			_ = v.ask("show running-config", func(config io.Reader) error {
				parse(daemon, config)
				return nil
			})
			v.close()
		}
	}
}
