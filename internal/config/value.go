package config

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"epe-agent/internal/sr"
)

// word returns a string or a whole number as text, or "".
func (v value) word() string {
	switch raw := v.raw.(type) {
	case string:
		return strings.TrimSpace(raw)
	case int64:
		return strconv.FormatInt(raw, 10)
	}
	return ""
}

// name returns text of up to limit bytes that is safe to show.
func (v value) name(limit int) string {
	name := v.word()
	if v.present() && (name == "" || len(name) > limit || name != sr.Printable(name)) {
		v.want("printable text of 1 to %d bytes", limit)
	}
	return name
}

// description is like name, but may be empty, as a template leaves it.
func (v value) description() string {
	if v.raw == "" {
		return ""
	}
	return v.name(255)
}

func isInterfaceName(name string) bool {
	const longest = 15
	reserved := name == "" || name == "." || name == ".."
	return !reserved && len(name) <= longest && !strings.ContainsAny(name, "/: ,") && name == sr.Printable(name)
}

func (v value) link() string {
	name := v.word()
	if v.present() && !isInterfaceName(name) {
		v.want("the name of one interface, as ip link shows it")
	}
	return name
}

func (v value) absolutePath(target *string) bool {
	if !filepath.IsAbs(v.word()) {
		return v.present() && v.want("an absolute path")
	}
	*target = filepath.Clean(v.word())
	return true
}

// or returns a switch, or its default.
func (v value) or(fallback bool) bool {
	on, ok := v.raw.(bool)
	if !ok {
		_ = v.present() && v.want("true or false, without quotes")
		return fallback
	}
	return on
}

// choice returns the index of the value among the words, or -1.
func (v value) choice(words ...string) int {
	at := slices.Index(words, strings.ToLower(v.word()))
	if at < 0 && v.present() {
		v.want(`one of "%s"`, strings.Join(words, `", "`))
	}
	return at
}

func number[T ~int | ~uint8 | ~uint16 | ~uint32 | ~uint64](v value, target *T, least, most int64) bool {
	n, err := strconv.ParseInt(v.word(), 10, 64)
	if err != nil || n < least || n > most {
		return v.present() && v.want("a whole number from %d to %d", least, most)
	}
	*target = T(n)
	return true
}

func optional[T ~uint8 | ~uint16 | ~uint32](v value) *T {
	if n := new(T); number(v, n, 0, int64(^T(0))) {
		return n
	}
	return nil
}

func (v value) numbers() (list []uint32) {
	v.each(func(v value) { list = append(list, orZero(optional[uint32](v))) })
	return list
}

func orZero[T any](p *T) (v T) {
	if p != nil {
		v = *p
	}
	return v
}

func (v value) label(target *sr.Label) bool {
	return number(v, target, int64(sr.MinLabel), int64(sr.MaxLabel))
}

func (v value) labelRange(target *sr.Range) {
	var ends []sr.Label
	faults := len(v.file.faults)
	v.each(func(v value) {
		ends = append(ends, 0)
		v.label(&ends[len(ends)-1])
	})
	if len(v.file.faults) > faults || !v.present() {
		return
	}
	if len(ends) != 2 || ends[0] > ends[1] {
		v.want("the first label and the last, such as [80000, 99999]")
		return
	}
	*target = sr.Range{First: ends[0], Last: ends[1]}
}

func (v value) asn(target *sr.ASN) {
	asn, err := sr.ParseASN(v.word())
	if _, dotted := v.raw.(float64); dotted { // TOML has already read 1.10 as 1.1
		v.fail(`an AS number with a dot needs quotes, as in "1.10"`)
	} else if v.present() && (err != nil || asn == 0) {
		v.want(`an AS number from 1 to 4294967295, such as 64500, "AS64500" or "1.10"`)
	} else if v.present() {
		*target = asn
	}
}

var days = regexp.MustCompile(`^(\d{1,5})d`)

// duration reads "90s", "5m", "30d", or a number of seconds.
func (v value) duration(target *time.Duration, least, most time.Duration) {
	text := strings.ReplaceAll(strings.ToLower(v.word()), " ", "")
	if _, err := strconv.Atoi(text); err == nil {
		text += "s"
	}
	text = days.ReplaceAllStringFunc(text, func(d string) string {
		n, _ := strconv.Atoi(d[:len(d)-1])
		return fmt.Sprint(24*n, "h")
	})
	if d, err := time.ParseDuration(text); err == nil && d >= least && d <= most {
		*target = d
	} else if v.present() {
		v.want("a time from %s to %s, in quotes and with its unit: ms, s, m, h or d", formatDuration(least), formatDuration(most))
	}
}

// formatDuration writes a time as the file would have it, in the largest unit that divides it.
func formatDuration(d time.Duration) string {
	units := []struct {
		size time.Duration
		name string
	}{{24 * time.Hour, "d"}, {time.Hour, "h"}, {time.Minute, "m"}, {time.Second, "s"}}
	for _, unit := range units {
		if d >= unit.size && d%unit.size == 0 {
			return fmt.Sprintf("%d%s", d/unit.size, unit.name)
		}
	}
	return d.String()
}

var rate = regexp.MustCompile(`^([0-9.]+) ?([kKmMgGtT]?)(bit/s|bits/s|bit|bps|b/s|b)?$`)

// bandwidth reads "10G", "2.5 Gbit/s", or a number of bits per second.
func (v value) bandwidth() float64 {
	bits, _ := v.raw.(float64)
	if m := rate.FindStringSubmatch(v.word()); m != nil {
		bits, _ = strconv.ParseFloat(m[1], 64)
		bits *= map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}[strings.ToLower(m[2])]
	}
	if v.present() && (math.IsNaN(bits) || bits < 1 || bits > 1e18) {
		v.want(`bits per second, such as "10G" or "500 Mbit/s"`)
	}
	return bits
}

// parseAddress takes any spelling of an address, and keeps its zone.
func parseAddress(text string) (netip.Addr, error) {
	a, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
	return a.Unmap(), err
}

func (v value) address(target *netip.Addr) bool {
	a, err := parseAddress(v.word())
	if err != nil || a.Zone() != "" || a.IsMulticast() {
		return v.present() && v.want(`an IP address, such as "192.0.2.1" or "2001:db8::1"`)
	}
	*target = a
	return true
}

func (v value) ipv4(target *netip.Addr) {
	if v.address(target) && (!target.Is4() || target.IsUnspecified()) {
		v.want("an IPv4 address other than 0.0.0.0")
	}
}

// prefix reads a prefix, or an address as the prefix of that address alone.
func (v value) prefix() netip.Prefix {
	if a, err := parseAddress(v.word()); err == nil {
		return netip.PrefixFrom(a, a.BitLen())
	}
	p, err := netip.ParsePrefix(v.word())
	if err != nil {
		_ = v.present() && v.want(`an address or a prefix, such as "192.0.2.1" or "2001:db8::/32"`)
	} else if p != p.Masked() {
		v.want("%q for the whole prefix, or %q for the address alone", p.Masked(), p.Addr())
	}
	return p
}

func (v value) listener(target *string) {
	_, port, _ := net.SplitHostPort(v.word())
	if n, _ := strconv.ParseUint(port, 10, 64); n > 0 && n <= math.MaxUint16 || v.raw == "" {
		*target = v.word()
	} else if v.present() {
		v.want(`an address and a port, such as "127.0.0.1:9986", or "" for none`)
	}
}
