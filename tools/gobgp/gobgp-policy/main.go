// Command gobgp-policy has a local gobgpd announce or withdraw an SR Policy,
// which GoBGP's own command line cannot do. The lab uses it.
package main

import (
	"context"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

var (
	version4      = flag.Bool("v4", false, "gobgpd is version 4, whose API differs from that of version 3")
	withdraw      = flag.Bool("withdraw", false, "withdraw the path")
	headend       = flag.String("headend", "", "the headend's BGP Identifier")
	endpoint      = flag.String("endpoint", "", "the policy's endpoint")
	color         = flag.Uint("color", 100, "the policy's colour")
	distinguisher = flag.Uint("distinguisher", 1, "tells a policy's paths apart")
	preference    = flag.Uint("preference", 100, "the path's preference")
	bindingSID    = flag.String("binding-sid", "", "with -v4: an SRv6 binding SID")
)

const (
	routeTarget    = 2  // the extended community's subtype
	srPolicyTunnel = 15 // the tunnel type
)

func main() {
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: gobgp-policy [flags] LABEL/LABEL... (one argument for each segment list)\nWith -v4, SRv6 SIDs may take the place of labels.")
		flag.PrintDefaults()
	}
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "gobgp-policy:", err)
		os.Exit(1)
	}
}

func run() error {
	to, err := netip.ParseAddr(*endpoint)
	if err != nil {
		return fmt.Errorf("-endpoint: %w", err)
	}
	lists, err := parseLists(flag.Args())
	if err != nil {
		return err
	}
	conn, err := grpc.NewClient("127.0.0.1:50051", grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	if *version4 {
		return addPath4(ctx, conn, to, lists)
	}
	return addPath3(ctx, conn, to, lists)
}

// A segment is an SRv6 SID, or else a label as a label stack entry, which is how GoBGP takes it.
type segment struct {
	entry uint32
	sid   netip.Addr
}

func parseLists(args []string) ([][]segment, error) {
	lists := make([][]segment, len(args))
	for i, arg := range args {
		for word := range strings.SplitSeq(arg, "/") {
			if sid, err := netip.ParseAddr(word); err == nil && *version4 {
				lists[i] = append(lists[i], segment{sid: sid})
				continue
			}
			label, err := strconv.ParseUint(word, 10, 20)
			if err != nil {
				return nil, err
			}
			lists[i] = append(lists[i], segment{entry: uint32(label) << 12})
		}
	}
	return lists, nil
}
