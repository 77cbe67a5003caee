package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"peerd/internal/local"
)

const envPrefix = "PEERD_"

// AddFlags adds a flag for every setting, and --config, for [Load] to read.
func AddFlags(flags *pflag.FlagSet) {
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(canonical(name))
	})
	flags.SortFlags = false
	defaults := Default()
	for _, s := range settings {
		if s.repeatable() {
			flags.StringArray(s.name, nil, s.help+"; repeatable")
		} else if b, ok := s.value(&defaults).(scalar[bool]); ok {
			flags.Bool(s.name, *b.field, s.help)
		} else {
			flags.String(s.name, s.value(&defaults).get()[0], s.help)
		}
	}
	flags.String("config", "", "read settings from this TOML `FILE` (default: config.toml in the data folder)")
}

// layer is the settings from one place.
type layer []assignment

type assignment struct {
	origin string // as the user would look for it
	key    string
	values []string
}

func (l layer) apply(c *Config) error {
	for _, a := range l {
		s, err := find(a.key)
		if err == nil {
			err = s.value(c).set(a.values)
		}
		if err != nil {
			return Invalid(fmt.Errorf("%s: %w", a.origin, err))
		}
	}
	return nil
}

// Load combines parsed flags, the environment (as from [os.Environ]) and the
// config file, in that order of precedence. It also returns warnings.
func Load(flags *pflag.FlagSet, environ []string) (Config, []string, error) {
	env, file, warnings := fromEnv(environ)
	above := append(env, fromFlags(flags)...) //nolint:gocritic // env is not used again
	if f := flags.Lookup("config"); f.Changed {
		file = f.Value.String()
	}
	c := Default()
	if err := above.apply(&c); err != nil {
		return c, nil, err
	}
	below, err := fromFile(file, c.Data)
	if err != nil {
		return c, nil, Invalid(err)
	}
	c = Default()
	if err := append(below, above...).apply(&c); err != nil {
		return c, nil, err
	}
	return c, warnings, c.Validate()
}

func fromFlags(flags *pflag.FlagSet) (l layer) {
	for _, s := range settings {
		f := flags.Lookup(s.name)
		if !f.Changed {
			continue
		}
		values := []string{f.Value.String()}
		if slice, ok := f.Value.(pflag.SliceValue); ok {
			values = s.split(strings.Join(slice.GetSlice(), ","))
		}
		l = append(l, assignment{"--" + s.name, s.name, values})
	}
	return l
}

// fromEnv only warns of unknown variables, since Kubernetes and others make up
// some with a service's name in front. An empty variable counts as unset.
func fromEnv(environ []string) (l layer, configFile string, warnings []string) {
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		key, ours := strings.CutPrefix(name, envPrefix)
		if !ours || value == "" {
			continue
		}
		if key == "CONFIG" {
			configFile = value
		} else if s, err := find(key); err != nil {
			warnings = append(warnings, fmt.Sprintf("%s is ignored: %v", name, err))
		} else {
			l = append(l, assignment{name, key, s.split(value)})
		}
	}
	return l, configFile, warnings
}

// fromFile reads the named file, or the data folder's if there is one.
func fromFile(file, data string) (layer, error) {
	named := file != ""
	if !named {
		dir, err := local.DataDir(data)
		if err != nil {
			return nil, err
		}
		file = filepath.Join(dir, "config.toml")
	}
	raw, err := os.ReadFile(local.ExpandHome(file))
	if !named && errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read the config file: %w", err)
	}
	return parseFile(file, raw)
}
