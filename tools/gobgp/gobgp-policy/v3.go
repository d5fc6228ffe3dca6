package main

import (
	"context"
	"net/netip"

	api "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
)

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

func addPath3(ctx context.Context, conn *grpc.ClientConn, to netip.Addr, lists [][]segment) error {
	tlvs := pack(&api.TunnelEncapSubTLVSRPreference{Preference: uint32(*preference)})
	for _, segments := range lists {
		list := &api.TunnelEncapSubTLVSRSegmentList{Weight: &api.SRWeight{Weight: 1}}
		for _, s := range segments {
			list.Segments = append(list.Segments, pack(&api.SegmentTypeA{Flags: &api.SegmentFlags{}, Label: s.entry})...)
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
			&api.ExtendedCommunitiesAttribute{Communities: pack(&api.IPv4AddressSpecificExtended{IsTransitive: true, SubType: routeTarget, Address: *headend})},
			&api.TunnelEncapAttribute{Tlvs: []*api.TunnelEncapTLV{{Type: srPolicyTunnel, Tlvs: tlvs}}},
		),
	}
	if to.Is6() {
		path.Family.Afi = api.Family_AFI_IP6
	}
	_, err := api.NewGobgpApiClient(conn).AddPath(ctx, &api.AddPathRequest{Path: path})
	return err
}
