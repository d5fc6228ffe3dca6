package fib

import (
	"fmt"
	"maps"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// indexes translates between the names of links and VRFs, and the kernel's numbers for them.
type indexes struct {
	byName  map[string]int
	byIndex map[int]string
	tables  map[string]uint32
	vrfs    map[uint32]string
}

func newIndexes() *indexes {
	return &indexes{
		map[string]int{}, map[int]string{},
		map[string]uint32{sr.DefaultVRF: unix.RT_TABLE_MAIN}, map[uint32]string{unix.RT_TABLE_MAIN: sr.DefaultVRF},
	}
}

// with returns a copy that knows one more link.
func (x *indexes) with(name string, index int) *indexes {
	more := &indexes{maps.Clone(x.byName), maps.Clone(x.byIndex), x.tables, x.vrfs}
	more.byName[name], more.byIndex[index] = index, name
	return more
}

func (x *indexes) index(link string) (uint32, error) {
	if i, known := x.byName[link]; known {
		return uint32(i), nil
	}
	return 0, fmt.Errorf("there is no link %s", link)
}

func (x *indexes) name(index uint32) string {
	if name, known := x.byIndex[int(index)]; known {
		return name
	}
	return fmt.Sprint("#", index)
}

// A table whose VRF has been deleted keeps its routes, and goes by its number.
const tablePrefix = "table "

func (x *indexes) vrf(table uint32) string {
	if name, known := x.vrfs[table]; known {
		return name
	}
	return fmt.Sprint(tablePrefix, table)
}

// errNoVRF counts as ESRCH, because there is no route to delete in a VRF that is gone.
type errNoVRF string

func (e errNoVRF) Error() string      { return "there is no VRF " + string(e) }
func (errNoVRF) Is(target error) bool { return target == unix.ESRCH }

func (x *indexes) table(vrf string) (uint32, error) {
	if table, known := x.tables[vrf]; known {
		return table, nil
	}
	if number, numbered := strings.CutPrefix(vrf, tablePrefix); numbered {
		table, err := strconv.ParseUint(number, 10, 32)
		return uint32(table), err
	}
	return 0, errNoVRF(vrf)
}
