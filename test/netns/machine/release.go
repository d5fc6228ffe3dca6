package machine

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// lastRelease is the commit from which an upgrade must lose nothing.
const lastRelease = "d612c44cd6738908b656c5207b04600b1b8bf857"

// Where the lab has the last release, once it is built.
const (
	LastReleaseBinary  = "/lab/release/epe-agent"
	LastReleasePackage = "/lab/release/epe-agent.deb"
)

// releaseScript runs the release's own Makefile on its own source, and keeps one result.
const releaseScript = `
commit=$1 kept=$2 result=$3; shift 3
if ! git cat-file -e "$commit"; then
	echo "This needs the project's history, up to $commit. In a shallow clone, run git fetch --unshallow."
	exit 1
fi
work=$(mktemp -d "$kept.XXXXXX"); trap 'rm -rf "$work"' EXIT
git archive "$commit" | tar -x -C "$work"
cd "$work"
MAKEFLAGS= make VERSION=0.1.0 "$@"
mv $result "$kept"
`

// BuildLastRelease provides LastReleaseBinary.
func BuildLastRelease() error { return fromLastRelease(LastReleaseBinary, "build/epe-agent", "build") }

// PackageLastRelease provides LastReleasePackage.
func PackageLastRelease() error {
	return fromLastRelease(LastReleasePackage, "build/packages/*.deb", "package", "ARCHES=amd64", "FORMATS=deb")
}

// fromLastRelease gives the lab a file that make builds in the last release.
// It is built from the repository's history once, and kept beside the images.
func fromLastRelease(labPath, result string, makeArgs ...string) error {
	cache, err := cacheDir()
	if err != nil {
		return err
	}
	source, err := Source()
	if err != nil {
		return err
	}
	name := filepath.Base(labPath)
	kept := filepath.Join(cache, fmt.Sprintf("release-%.7s-%s", lastRelease, name))
	if _, err := os.Stat(kept); err != nil {
		cmd := exec.Command("sh", append([]string{"-ec", releaseScript, "sh", lastRelease, kept, result}, makeArgs...)...)
		cmd.Dir, cmd.Env = source, append(os.Environ(), "GOARCH=amd64")
		if err := step("building the last release's "+name+" (once)", cmd); err != nil {
			return err
		}
	}
	share, err := Share()
	if err != nil {
		return err
	}
	if out, err := exec.Command("install", "-D", kept, filepath.Join(share, "release", name)).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}
