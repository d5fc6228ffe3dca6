package main

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"epe-agent/test/netns"
)

const help = `
The network is up. "on NODE COMMAND" runs a command on a node. Try:

  on C epe-agent show
  on C epe-agent show %[1]d
  on C ip -M route
  on C vtysh -c 'show bgp summary'
  on X gobgp global rib -a ls
  on A ip route add 198.51.100.0/24 encap mpls %[1]d via 10.0.0.3
  on A ping -c 3 -W 1 198.51.100.1; on C epe-agent show    # no answer comes, but it is counted
  on E ip link set dev c down; on C epe-agent show         # the label goes on by its backup

"exit" takes it all down.
`

const profile = `PS1='lab# '
on() {
	local node=$1 command=$2; shift 2
	case $command in
	epe-agent) set -- --config "/var/tmp/lab/$node/config.toml" "$@" ;;
	vtysh) set -- --vty_socket "/var/run/frr/$node" "$@" ;;
	esac
	ip netns exec "$node" "$command" "$@"
}
`

func shell(s netns.T) {
	net := build(s)
	fmt.Printf(help, net.egress.Label(netns.PeerE))
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT)
	bash := exec.Command("bash", "--rcfile", net.C.Write("profile", profile), "-i")
	bash.Stdin, bash.Stdout, bash.Stderr = os.Stdin, os.Stdout, os.Stderr
	_ = bash.Run() // its status is that of the user's last command
}
