package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A value is what the file has at one path, or nothing. Its methods leave their
// target alone if there is nothing, and record a fault if it is wrong.
type value struct {
	file *file
	path string
	raw  any
}

func (v value) present() bool { return v.raw != nil }

func (v value) fail(format string, args ...any) {
	v.file.faults = append(v.file.faults, fault{path: v.path, message: fmt.Sprintf(format, args...)})
}

// want records that the value is not what is allowed. It returns false.
func (v value) want(format string, args ...any) bool {
	found := fmt.Sprint(v.raw)
	switch raw := v.raw.(type) {
	case string:
		found = fmt.Sprintf("%.60q", raw)
	case []any:
		found = "this list"
	case map[string]any:
		found = "a table"
	}
	v.fail("%s is not allowed; want %s", found, fmt.Sprintf(format, args...))
	return false
}

// once records a fault if something else in the file has the same key.
func (v value) once(key any, format string, args ...any) {
	if first, seen := v.file.unique[key]; seen {
		v.file.faults = append(v.file.faults, fault{v.path, fmt.Sprintf(format, args...), first})
	} else {
		v.file.unique[key] = v.path
	}
}

// A table is a value with keys. Those that nobody asks for are unknown.
type table struct {
	value
	entries map[string]any
	asked   *[]string
}

func (t table) key(name string) value {
	*t.asked = append(*t.asked, name)
	return value{t.file, child(t.path, name), t.entries[name]}
}

func (t table) required(name string) value {
	v := t.key(name)
	if !v.present() {
		t.fail("the key %s is missing", name)
	}
	return v
}

// hasOnly reports whether the table has no key but these.
func (t table) hasOnly(names ...string) bool {
	for name := range t.entries {
		if !slices.Contains(names, name) {
			return false
		}
	}
	return true
}

func (v value) table(read func(table)) {
	entries, ok := v.raw.(map[string]any)
	if !ok {
		_ = v.present() && v.want("a table")
		return
	}
	t := table{v, entries, new([]string)}
	read(t)
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		if !slices.Contains(*t.asked, name) {
			value{v.file, child(v.path, name), nil}.fail("unknown key; the keys here are %s", strings.Join(*t.asked, ", "))
		}
	}
}

// pairs reads a table whose keys are the operator's own.
func (v value) pairs(read func(key string, v value)) {
	v.table(func(t table) {
		for _, name := range slices.Sorted(maps.Keys(t.entries)) {
			read(name, t.key(name))
		}
	})
}

// each reads a list. One value alone counts as a list of one.
func (v value) each(read func(value)) {
	list, ok := v.raw.([]any)
	if !ok && v.present() {
		read(v)
	}
	for i, raw := range list {
		read(value{v.file, element(v.path, i+1), raw})
	}
}

func (v value) tables(read func(table)) { v.each(func(v value) { v.table(read) }) }
