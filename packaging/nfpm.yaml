name: epe-agent
arch: ${GOARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: The epe-agent authors
description: |
  BGP Egress Peer Engineering and SR Policy headend for Linux routers with FRR
  Gives each eBGP exit an MPLS label, programs it into the kernel, advertises
  it to controllers in BGP-LS, and forwards by the SR Policies that they send.
license: Apache-2.0
depends: [systemd, kmod]
recommends: [frr] # a server can be a headend without it
contents:
  - src: build/stage/usr
    dst: /usr
    type: tree
  - src: packaging/config.toml
    dst: /etc/epe-agent/config.toml
    type: config|noreplace
scripts:
  preinstall: packaging/preinstall.sh
  postinstall: packaging/postinstall.sh
  preremove: packaging/preremove.sh
  postremove: packaging/postremove.sh
