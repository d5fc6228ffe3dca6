package machine

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// Debian's release decides FRR's version.
var suites = map[string]string{"8.4": "bookworm", "10.3": "trixie"}

var kernels = map[string]string{"6.1": "linux-image-amd64", "6.12": "linux-image-6.12-amd64"}

const labPackages = "frr,iproute2,iputils-ping,traceroute,kmod,procps,curl,tshark,prometheus,systemd,dbus,busybox,rpm,exabgp"

// rootScript makes the lab's root file system, as a folder and as a disk.
// mmdebstrap starts no service while it installs.
const rootScript = `
mmdebstrap --quiet --variant=essential --arch=amd64 --include="$2" \
	--dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
	--dpkgopt=force-unsafe-io "$1" root
mkdir -p root/lab root/out root/usr/lib/modules
: >root/etc/fstab
echo lab >root/etc/hostname
echo 127.0.0.1 localhost lab >root/etc/hosts
: >root/etc/resolv.conf
mke2fs -q -t ext4 -d root disk 3G >/dev/null
`

// kernelScript unpacks a kernel and makes an initramfs that mounts the lab's disk.
const kernelScript = `
mmdebstrap --quiet --variant=extract --arch=amd64 --include="$1,busybox-static" bookworm root
[ -d root/lib/modules ] || mv root/usr/lib/modules root/lib/
release=$(ls root/lib/modules)
depmod -b root "$release"
mkdir -p init/bin init/mod
cp root/bin/busybox init/bin/
modprobe -d root -S "$release" -a --show-depends virtio_pci virtio_blk 9pnet_virtio 9p crc32c_generic ext4 |
	awk '$1 == "insmod" && !seen[$2]++ {print $2}' | while read -r file; do
	xz -dcf "$file" >"init/mod/$(basename "${file%.xz}")"
	basename "${file%.xz}"
done >init/mod/order
printf %s "$2" >init/init
chmod +x init/init
(cd init && find . | cpio -o -H newc --quiet >../initrd)
mv root/boot/vmlinuz-* vmlinuz
mv root/lib/modules modules
rm -rf root init
`

const guestInit = `#!/bin/busybox sh
/bin/busybox --install -s /bin
for m in $(cat /mod/order); do insmod /mod/$m; done
mkdir -p /new /dev
mount -t devtmpfs dev /dev
mount -t ext4 -o noatime,noinit_itable /dev/vda /new
nine=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o $nine,ro,cache=loose modules /new/usr/lib/modules
mount -t 9p -o $nine,ro,cache=loose lab /new/lab
mount -t 9p -o $nine out /new/out
mount --move /dev /new/dev
exec switch_root /new /bin/sh /out/.init
`

// setting reads a choice from the environment.
func setting(name, fallback string, choices map[string]string) (string, error) {
	value := os.Getenv(name)
	if value == "" {
		value = fallback
	}
	if chosen, ok := choices[value]; ok {
		return chosen, nil
	}
	return "", fmt.Errorf("%s=%s: the lab has no such version (see docs/development.md)", name, value)
}

// Fetch gets all that a job can need, which the first job would otherwise wait for.
func Fetch() error {
	unlock, err := lock()
	if err != nil {
		return err
	}
	defer unlock()
	if _, err := rootImage(); err != nil {
		return err
	}
	_, err = kernelImage("")
	return err
}

func rootImage() (string, error) {
	suite, err := setting("FRR", "8.4", suites)
	if err != nil {
		return "", err
	}
	return cached("Debian "+suite+" with FRR", suite, rootScript, suite, labPackages)
}

// kernelImage returns a guest's kernel, having installed the emulator that boots it.
// KERNEL chooses its version, or else version does, unless that is empty too.
func kernelImage(version string) (string, error) {
	kernel, err := setting("KERNEL", cmp.Or(version, "6.1"), kernels)
	if err != nil {
		return "", err
	}
	if err := install("qemu-system-x86"); err != nil {
		return "", err
	}
	return cached("Debian's "+kernel, kernel, kernelScript, kernel, guestInit)
}

// cached returns a folder in which script has run to its end, now or earlier.
func cached(what, name, script string, args ...string) (string, error) {
	cache, err := cacheDir()
	if err != nil {
		return "", err
	}
	recipe := sha256.Sum256([]byte(script + strings.Join(args, " ")))
	dir := filepath.Join(cache, fmt.Sprintf("%s-%x", name, recipe[:4]))
	if _, err := os.Stat(filepath.Join(dir, "done")); err == nil {
		return dir, nil
	}
	if err := install("mmdebstrap", "debian-archive-keyring", "e2fsprogs", "kmod", "cpio", "xz-utils"); err != nil {
		return "", err
	}
	script = `rm -rf --one-file-system "$0"; mkdir -p "$0"; cd "$0"; PATH=$PATH:/usr/sbin:/sbin` + script + "touch done"
	// In its own mount namespace, an interrupted mmdebstrap leaves nothing mounted.
	cmd := asRoot(append([]string{"unshare", "--mount", "sh", "-ec", script, dir}, args...)...)
	return dir, step("fetching "+what+" (once)", cmd)
}

func cacheDir() (string, error) {
	base, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(base, "epe-agent-lab")
	return dir, os.MkdirAll(dir, 0o755)
}

// install adds the Debian packages that the host lacks. None holds a service.
func install(packages ...string) error {
	source, err := Source()
	if err != nil {
		return err
	}
	cmd := exec.Command(filepath.Join(source, "scripts", "need"), packages...)
	cmd.Stderr = os.Stderr
	return cmd.Run()
}

func asRoot(args ...string) *exec.Cmd {
	if os.Geteuid() != 0 {
		args = append([]string{"sudo"}, args...)
	}
	return exec.Command(args[0], args[1:]...)
}

// step runs a slow command, showing that it lives, and its output if it fails.
func step(what string, cmd *exec.Cmd) error {
	fmt.Fprintf(os.Stderr, "lab: %s\n", what)
	done := make(chan struct{})
	defer close(done)
	go func() {
		start := time.Now()
		for {
			select {
			case <-done:
				return
			case <-time.After(15 * time.Second):
				fmt.Fprintf(os.Stderr, "lab:   ... %s\n", time.Since(start).Round(time.Second))
			}
		}
	}()
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", what, err, out)
	}
	return nil
}
