package frr

import (
	"bufio"
	"context"
	"io"
	"strconv"
	"strings"

	"epe-agent/internal/sr"
)

// A Block is a range of labels that FRR has set aside.
type Block struct {
	Name string
	sr.Range
}

// Blocks returns FRR's default label blocks, and those that its running daemons
// are configured with.
func Blocks(ctx context.Context, dir string) []Block {
	blocks := []Block{{"default SRLB", sr.Range{First: 15000, Last: 15999}}, {"default SRGB", sr.Range{First: 16000, Last: 23999}}}
	eachRunningConfig(ctx, dir, []string{"zebra", "isisd", "ospfd"}, func(daemon string, config io.Reader) {
		blocks = append(blocks, parseBlocks(daemon, config)...)
	})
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
