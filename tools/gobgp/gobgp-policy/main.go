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

	api "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
)

var (
	withdraw      = flag.Bool("withdraw", false, "withdraw the path")
	headend       = flag.String("headend", "", "the headend's BGP Identifier")
	endpoint      = flag.String("endpoint", "", "the policy's endpoint")
	color         = flag.Uint("color", 100, "the policy's colour")
	distinguisher = flag.Uint("distinguisher", 1, "tells a policy's paths apart")
	preference    = flag.Uint("preference", 100, "the path's preference")
)

func main() {
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: gobgp-policy [flags] LABEL/LABEL... (one argument for each segment list)")
		flag.PrintDefaults()
	}
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "gobgp-policy:", err)
		os.Exit(1)
	}
}

func pack(messages ...proto.Message) (packed []*anypb.Any) {
	for _, m := range messages {
		a, err := anypb.New(m)
		if err != nil {
			panic(err)
		}
		packed = append(packed, a)
	}
	return packed
}

func run() error {
	to, err := netip.ParseAddr(*endpoint)
	if err != nil {
		return fmt.Errorf("-endpoint: %w", err)
	}
	tlvs := pack(&api.TunnelEncapSubTLVSRPreference{Preference: uint32(*preference)})
	for _, arg := range flag.Args() {
		list := &api.TunnelEncapSubTLVSRSegmentList{Weight: &api.SRWeight{Weight: 1}}
		for word := range strings.SplitSeq(arg, "/") {
			label, err := strconv.ParseUint(word, 10, 20)
			if err != nil {
				return err
			}
			list.Segments = append(list.Segments, pack(&api.SegmentTypeA{Flags: &api.SegmentFlags{}, Label: uint32(label) << 12})...)
		}
		tlvs = append(tlvs, pack(list)...)
	}
	path := &api.Path{
		IsWithdraw: *withdraw,
		Family:     &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_SR_POLICY},
		Nlri: pack(&api.SRPolicyNLRI{
			Length: uint32(64 + to.BitLen()), Distinguisher: uint32(*distinguisher), Color: uint32(*color), Endpoint: to.AsSlice(),
		})[0],
		Pattrs: pack(
			&api.OriginAttribute{}, &api.NextHopAttribute{NextHop: to.String()},
			&api.ExtendedCommunitiesAttribute{Communities: pack(&api.IPv4AddressSpecificExtended{IsTransitive: true, SubType: 2, Address: *headend})},
			&api.TunnelEncapAttribute{Tlvs: []*api.TunnelEncapTLV{{Type: 15, Tlvs: tlvs}}},
		),
	}
	if to.Is6() {
		path.Family.Afi = api.Family_AFI_IP6
	}

	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	conn, err := grpc.DialContext(ctx, "127.0.0.1:50051", grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	_, err = api.NewGobgpApiClient(conn).AddPath(ctx, &api.AddPathRequest{Path: path})
	return err
}
