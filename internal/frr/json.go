package frr

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
)

// eachMember calls each for every member of the JSON object that comes next. Each
// must decode the member's value.
func eachMember(in *json.Decoder, each func(name string) error) error {
	if token, err := in.Token(); token != json.Delim('{') {
		return cmp.Or(err, errors.New("an object is missing"))
	}
	for in.More() {
		name, err := in.Token()
		if err == nil {
			err = each(fmt.Sprint(name))
		}
		if err != nil {
			return err
		}
	}
	_, err := in.Token()
	return err
}

func skip(in *json.Decoder) error { return in.Decode(new(json.RawMessage)) }

func unreadable(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("its list of %s cannot be read: %w", what, err)
}

func parseAddress(text string) netip.Addr {
	a, _ := netip.ParseAddr(text) // "Unknown" and "none" are no address
	return a.Unmap().WithZone("")
}
