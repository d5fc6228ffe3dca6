package machine

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Source returns the top of the source tree.
func Source() (string, error) {
	gomod, err := exec.Command("go", "env", "GOMOD").Output()
	return filepath.Dir(strings.TrimSpace(string(gomod))), err
}

// Share returns the folder that the lab sees as /lab.
func Share() (string, error) {
	source, err := Source()
	if err != nil {
		return "", err
	}
	share := filepath.Join(source, "build", "lab")
	return share, os.MkdirAll(share, 0o755)
}

// buildScript builds both versions of GoBGP from one module, so that gRPC and the
// other libraries that they share are compiled once. GoBGP 4 is not optimized,
// because it takes far longer to build than to run.
const buildScript = `
bin=$PWD/build/lab/bin/
go build -o "$bin" ./cmd/epe-agent ./test/netns/cmd/...
gobgp() { go -C tools/gobgp build -gcflags='github.com/osrg/gobgp/v4/...=-N -l -dwarf=false' -ldflags='-s -w' "$@"; }
gobgp -o "$bin" github.com/osrg/gobgp/v3/cmd/gobgp github.com/osrg/gobgp/v3/cmd/gobgpd ./gobgp-policy
gobgp -o "$bin/v4/" github.com/osrg/gobgp/v4/cmd/gobgp github.com/osrg/gobgp/v4/cmd/gobgpd
ln -sf v4/gobgp "$bin/gobgp4"; ln -sf v4/gobgpd "$bin/gobgpd4"
for package; do go test -c -o "$bin" "$package"; done
rm -rf build/lab/src; mkdir build/lab/src; cp -r README.md docs monitoring build/lab/src/
`

// Build compiles the agent, GoBGP and the tests of the given packages for the
// lab. Compiling under emulation would take many times as long.
func Build(tests ...string) error {
	source, err := Source()
	if err != nil {
		return err
	}
	cmd := exec.Command("sh", append([]string{"-ec", buildScript, "sh"}, tests...)...)
	cmd.Dir, cmd.Env = source, append(os.Environ(), "CGO_ENABLED=0", "GOARCH=amd64")
	return step("building the agent and GoBGP", cmd)
}

// Test runs a package's tests. Outside the lab it builds them, and runs them in
// it with the same flags.
func Test(m *testing.M, pkg string) int {
	if Inside() {
		return m.Run()
	}
	args := slices.DeleteFunc(slices.Clone(os.Args[1:]), func(arg string) bool { return strings.HasPrefix(arg, "-test.testlogfile") })
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := BuildLastRelease(); err != nil { // only the tests that need it fail
		fmt.Fprintln(os.Stderr, "lab:", err)
	}
	err := Build(pkg)
	if err == nil {
		err = Job{Args: append([]string{filepath.Base(pkg) + ".test"}, args...), Stdout: os.Stdout}.Run(ctx)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		return 1
	}
	return 0
}
