// Package machine runs a command as root in the lab: a Debian file system with
// FRR, on a kernel that has MPLS. That is the host's kernel, in new namespaces,
// where it will do, and otherwise Debian's under QEMU. The lab has no network
// device that leads out, and all that starts in it ends with it.
package machine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// Inside reports whether this process runs in the lab.
func Inside() bool { return os.Getenv("EPE_LAB") != "" }

// A Job is one command to run in the lab. It sees build/lab as /lab, and has
// /lab/bin on its path.
type Job struct {
	Args   []string
	Stdin  io.Reader
	Stdout io.Writer
	NoMPLS bool // the host's kernel will do, whatever it lacks
	// Each of these needs a guest.
	Systemd bool   // boot with systemd as PID 1
	Disk    string // a file to attach as /dev/vdb
	Kernel  string // a version other than the usual one
}

// Run runs the job to its end. Ending ctx cuts the lab's power.
func (j Job) Run(ctx context.Context) error {
	unlock, err := lock()
	if err != nil {
		return err
	}
	defer unlock()
	root, err := rootImage()
	if err != nil {
		return err
	}
	share, err := Share()
	if err != nil {
		return err
	}
	if !j.NoMPLS && (j.Systemd || j.Disk != "" || j.Kernel != "" || os.Getenv("KERNEL") != "" || !hostWillDo()) {
		return j.inGuest(ctx, root, share)
	}
	return j.inNamespaces(ctx, root, share)
}

// lock waits for any other lab to end: two at once starve each other's timers.
func lock() (unlock func(), err error) {
	cache, err := cacheDir()
	if err != nil {
		return nil, err
	}
	file, err := os.Open(cache)
	if err != nil {
		return nil, err
	}
	if syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil {
		fmt.Fprintln(os.Stderr, "lab: waiting for another lab to end")
		err = syscall.Flock(int(file.Fd()), syscall.LOCK_EX)
	}
	return func() { _ = file.Close() }, err
}

const modules = "mpls_router mpls_iptunnel vrf veth dummy bridge loop pktgen sch_ingress cls_bpf"

// hostWillDo reports whether the host's kernel has MPLS and VRFs, or can load them.
func hostWillDo() bool {
	_ = asRoot(append([]string{"modprobe", "-qa"}, strings.Fields(modules)...)...).Run() // judged below
	_, noMPLS := os.Stat("/proc/sys/net/mpls")
	_, noVRF := os.Stat("/proc/sys/net/vrf")
	return noMPLS == nil && noVRF == nil
}

// script is the job as a shell command.
func (j Job) script() string {
	script := "env -i EPE_LAB=1 HOME=/tmp LANG=C.UTF-8 PATH=/lab/bin:/usr/sbin:/usr/bin:/usr/lib/frr"
	for _, arg := range append([]string{"TERM=" + os.Getenv("TERM")}, j.Args...) {
		script += " '" + strings.ReplaceAll(arg, "'", `'\''`) + "'"
	}
	return script
}

const enterNamespaces = `
mount --bind "$1" "$1"; cd "$1"
mount --bind "$2" lab; mount --rbind /dev dev
mount -t proc proc proc; mount -t sysfs sys sys
for dir in run tmp var/lib/frr; do mkdir -p $dir; mount -t tmpfs tmpfs $dir; done
rm -rf ../scratch; mkdir -m 1777 ../scratch; mount --bind ../scratch var/tmp
pivot_root . out; cd /; umount -l /out; mount -o remount,bind,ro /
exec sh -c "$3; exit"
`

func (j Job) inNamespaces(ctx context.Context, root, share string) error {
	cmd := asRoot("unshare", "--mount", "--net", "--pid", "--uts", "--ipc", "--fork", "--kill-child",
		"sh", "-ec", enterNamespaces, "sh", filepath.Join(root, "root"), share, j.script())
	return j.wait(ctx, cmd)
}

const (
	plainInit = `mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs run /run; mount -t tmpfs tmp /tmp
ln -s /proc/self/fd /dev/fd; hostname lab; /sbin/modprobe -a ` + modules + `
exec setsid -c sh /out/.job <>/dev/ttyS0 >&0 2>&0
`
	systemdInit = `cat >/etc/systemd/system/lab.service <<UNIT
[Unit]
Wants=dbus.service
# A test may shut the other services down, and go on.
DefaultDependencies=no
Wants=sysinit.target
After=sysinit.target basic.target
[Service]
ExecStart=/bin/sh /out/.job
StandardInput=tty
TTYPath=/dev/ttyS0
UNIT
exec /lib/systemd/systemd --unit=lab.service --show-status=false
`
)

func (j Job) inGuest(ctx context.Context, root, share string) error {
	kernel, err := kernelImage(j.Kernel)
	if err != nil {
		return err
	}
	out, err := os.MkdirTemp("", "epe-lab")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(out) }()
	boot, terminal := plainInit, "stty -onlcr"
	if j.Systemd {
		boot = systemdInit
	}
	if j.Stdin != nil {
		terminal = "stty cols 100"
	}
	job := terminal + "\n" + j.script() + "\necho $? >/out/.status; stty -echo; busybox poweroff -f\n"
	if err := errors.Join(
		os.WriteFile(filepath.Join(out, ".init"), []byte(boot), 0o644),
		os.WriteFile(filepath.Join(out, ".job"), []byte(job), 0o644),
	); err != nil {
		return err
	}

	// Emulation, not KVM: nested KVM can hang at boot with no error to fall back on.
	// Programs start two to four times as fast on a CPU with no AVX to emulate, and at
	// fixed addresses, which let QEMU use its translations of them again.
	args := strings.Fields("-accel tcg,thread=multi -cpu Westmere -smp 2 -m 4G -nic none -display none -no-reboot " +
		"-chardev stdio,id=console,signal=off -serial chardev:console")
	args = append(args,
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", filepath.Join(kernel, "initrd"),
		"-append", "console=ttyS0 quiet loglevel=0 panic=-1 mitigations=off norandmaps init_on_alloc=0",
		"-drive", "if=virtio,format=raw,snapshot=on,file="+filepath.Join(root, "disk"),
		"-virtfs", "local,security_model=none,readonly=on,mount_tag=modules,path="+filepath.Join(kernel, "modules"),
		"-virtfs", "local,security_model=none,readonly=on,mount_tag=lab,path="+share,
		"-virtfs", "local,security_model=none,mount_tag=out,path="+out)
	if j.Disk != "" {
		args = append(args, "-drive", "if=virtio,format=raw,file="+j.Disk)
	}
	fmt.Fprintln(os.Stderr, "lab: booting Debian's kernel under QEMU")
	if err := j.wait(ctx, exec.Command("qemu-system-x86_64", args...)); err != nil {
		return err
	}
	text, _ := os.ReadFile(filepath.Join(out, ".status"))
	status, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return errors.New("the guest stopped before its command ended")
	}
	if status != 0 {
		return fmt.Errorf("%s: exit status %d", j.Args[0], status)
	}
	return nil
}

func (j Job) wait(ctx context.Context, cmd *exec.Cmd) error {
	cmd.Stdin, cmd.Stdout, cmd.Stderr = j.Stdin, j.Stdout, os.Stderr
	cut := syscall.SIGKILL
	if cmd.Args[0] == "sudo" {
		cut = syscall.SIGHUP // sudo cannot pass SIGKILL on
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: cut}
	if err := cmd.Start(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(cut) })()
	return cmd.Wait()
}
