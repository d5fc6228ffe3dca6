package main

import (
	"context"
	"net/netip"

	"github.com/osrg/gobgp/v4/api"
	"google.golang.org/grpc"
)

func addPath4(ctx context.Context, conn *grpc.ClientConn, to netip.Addr, lists [][]segment) error {
	tlvs := []*api.TunnelEncapTLV_TLV{{Tlv: &api.TunnelEncapTLV_TLV_SrPreference{
		SrPreference: &api.TunnelEncapSubTLVSRPreference{Preference: uint32(*preference)},
	}}}
	if *bindingSID != "" {
		sid, err := netip.ParseAddr(*bindingSID)
		if err != nil {
			return err
		}
		tlvs = append(tlvs, &api.TunnelEncapTLV_TLV{Tlv: &api.TunnelEncapTLV_TLV_SrBindingSid{SrBindingSid: &api.TunnelEncapSubTLVSRBindingSID{
			Bsid: &api.TunnelEncapSubTLVSRBindingSID_SrBindingSid{SrBindingSid: &api.SRBindingSID{Sid: sid.AsSlice()}},
		}}})
	}
	for _, segments := range lists {
		list := &api.TunnelEncapSubTLVSRSegmentList{Weight: &api.SRWeight{Weight: 1}}
		for _, s := range segments {
			list.Segments = append(list.Segments, segment4(s))
		}
		tlvs = append(tlvs, &api.TunnelEncapTLV_TLV{Tlv: &api.TunnelEncapTLV_TLV_SrSegmentList{SrSegmentList: list}})
	}
	target := &api.ExtendedCommunity{Extcom: &api.ExtendedCommunity_Ipv4AddressSpecific{
		Ipv4AddressSpecific: &api.IPv4AddressSpecificExtended{IsTransitive: true, SubType: routeTarget, Address: *headend},
	}}
	path := &api.Path{
		IsWithdraw: *withdraw,
		Family:     &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_SR_POLICY},
		Nlri: &api.NLRI{Nlri: &api.NLRI_SrPolicy{SrPolicy: &api.SRPolicyNLRI{
			Length: uint32(64 + to.BitLen()), Distinguisher: uint32(*distinguisher), Color: uint32(*color), Endpoint: to.AsSlice(),
		}}},
		Pattrs: []*api.Attribute{
			{Attr: &api.Attribute_Origin{Origin: &api.OriginAttribute{}}},
			{Attr: &api.Attribute_NextHop{NextHop: &api.NextHopAttribute{NextHop: to.String()}}},
			{Attr: &api.Attribute_ExtendedCommunities{ExtendedCommunities: &api.ExtendedCommunitiesAttribute{Communities: []*api.ExtendedCommunity{target}}}},
			{Attr: &api.Attribute_TunnelEncap{TunnelEncap: &api.TunnelEncapAttribute{Tlvs: []*api.TunnelEncapTLV{{Type: srPolicyTunnel, Tlvs: tlvs}}}}},
		},
	}
	if to.Is6() {
		path.Family.Afi = api.Family_AFI_IP6
	}
	_, err := api.NewGoBgpServiceClient(conn).AddPath(ctx, &api.AddPathRequest{TableType: api.TableType_TABLE_TYPE_GLOBAL, Path: path})
	return err
}

// segment4 describes every SRv6 SID as an End of the common structure, as only the reports look at that.
func segment4(s segment) *api.TunnelEncapSubTLVSRSegmentList_Segment {
	if !s.sid.IsValid() {
		return &api.TunnelEncapSubTLVSRSegmentList_Segment{
			Segment: &api.TunnelEncapSubTLVSRSegmentList_Segment_A{A: &api.SegmentTypeA{Flags: &api.SegmentFlags{}, Label: s.entry}},
		}
	}
	return &api.TunnelEncapSubTLVSRSegmentList_Segment{Segment: &api.TunnelEncapSubTLVSRSegmentList_Segment_B{B: &api.SegmentTypeB{
		Flags: &api.SegmentFlags{BFlag: true}, Sid: s.sid.AsSlice(),
		EndpointBehaviorStructure: &api.SRv6EndPointBehavior{Behavior: api.SRV6Behavior_SRV6_BEHAVIOR_END, BlockLen: 32, NodeLen: 16, FuncLen: 80},
	}}}
}
