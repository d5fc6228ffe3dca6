package frr

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"slices"
	"strconv"
	"strings"

	"epe-agent/internal/sr"
)

// An instance holds what only the running configuration says about one
// "router bgp".
type instance struct {
	asn, confederation sr.ASN
	interfaces         map[string]string // of link-local neighbors
	internal           map[string]bool   // neighbors and groups with "remote-as internal"
}

// parseConfig returns the instances by VRF. Views forward nothing and are left out.
func parseConfig(config io.Reader) (map[string]*instance, error) {
	instances := map[string]*instance{}
	var in *instance
	lines := bufio.NewScanner(config)
	for lines.Buffer(nil, 16<<20); lines.Scan(); {
		line := lines.Bytes()
		if len(line) > 0 && line[0] != ' ' && line[0] != '!' {
			in = nil
		}
		if in == nil && !bytes.HasPrefix(line, []byte("router bgp ")) {
			continue
		}
		words := append(strings.Fields(string(line)), "", "", "", "", "")
		switch {
		case in == nil && words[3] != "view":
			in = &instance{interfaces: map[string]string{}, internal: map[string]bool{}}
			in.asn, _ = sr.ParseASN(words[2])
			if words[3] == "vrf" {
				instances[words[4]] = in
			} else {
				instances[sr.DefaultVRF] = in
			}
		case in == nil:
		case slices.Equal(words[:3], []string{"bgp", "confederation", "identifier"}):
			in.confederation, _ = sr.ParseASN(words[3])
		case words[0] != "neighbor" || words[2] == "description":
		case words[2] == "interface" && strings.Contains(words[1], ":"):
			in.interfaces[words[1]] = words[3]
		case slices.Contains(words, "remote-as") && slices.Contains(words[3:], "internal"):
			in.internal[words[1]] = true
		}
	}
	return instances, lines.Err()
}

// A Block is a range of labels that FRR has set aside.
type Block struct {
	Name string
	sr.Range
}

// Blocks returns FRR's default label blocks, and those that its running daemons
// are configured with.
func Blocks(ctx context.Context, dir string) []Block {
	blocks := []Block{{"default SRLB", sr.Range{First: 15000, Last: 15999}}, {"default SRGB", sr.Range{First: 16000, Last: 23999}}}
	for _, daemon := range []string{"zebra", "isisd", "ospfd"} {
		if v, err := dial(ctx, Socket(dir, daemon)); err == nil {
			_ = v.ask("show running-config", func(config io.Reader) error {
				blocks = append(blocks, parseBlocks(daemon, config)...)
				return nil
			})
			v.close()
		}
	}
	return blocks
}

func parseBlocks(daemon string, config io.Reader) (blocks []Block) {
	for lines := bufio.NewScanner(config); lines.Scan(); {
		words := strings.Fields(lines.Text())
		for i := 1; i+2 < len(words) && (words[0] == "segment-routing" || words[0] == "mpls"); i++ {
			first, errFirst := strconv.ParseUint(words[i+1], 10, 20)
			last, errLast := strconv.ParseUint(words[i+2], 10, 20)
			if strings.HasSuffix(words[i], "-block") && errFirst == nil && errLast == nil {
				blocks = append(blocks, Block{daemon + " " + words[i], sr.Range{First: sr.Label(first), Last: sr.Label(last)}})
			}
		}
	}
	return blocks
}
