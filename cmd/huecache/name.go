package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/address"
	"huecache/internal/cache/direct"
	"huecache/internal/inputs/rules"
)

type contentName struct {
	URL  string `json:"url"`
	Key  string `json:"key"`
	Name string `json:"name"`
}

func nameCommand(e *env) *cobra.Command {
	var (
		zoneText, tag, secretFile, rulesFile string
		class                                uint8
		keys                                 address.Rules
	)
	cmd := &cobra.Command{
		Use:   "name URL...",
		Short: "Print the DNS name under which direct clients fetch a URL",
		Long: `Print the content name of origin URLs, for an origin that writes the names into its
own pages and manifests. Give the same rules as the controller has.`,
		Example: `  huecache name --zone c.example.net --group '/films/[^/]+/' https://origin.example/films/up/1.ts`,
		Args:    cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, urls []string) error {
			zone, err := direct.ParseZone(zoneText)
			if err != nil {
				return fmt.Errorf("--zone: %w", err)
			}
			content := address.Content{Class: address.Class(class)}
			if content.Class > address.MaxClass {
				return fmt.Errorf("--class must be from 0 to %d", address.MaxClass)
			}
			content.Mask, err = address.ParseMask(tag)
			if err != nil {
				return err
			}
			keys.Secret, err = readSecret(secretFile)
			if err != nil {
				return err
			}
			var stored *rules.Set
			if rulesFile != "" {
				stored, err = rules.Load(rulesFile)
				if err != nil {
					return err
				}
			}
			names, err := nameAll(zone, keys, stored, content, urls)
			if err != nil {
				return err
			}
			return e.print(map[string]any{"names": names}, func(w io.Writer) {
				for _, n := range names {
					fmt.Fprintln(w, n.Name)
				}
			})
		},
	}
	f := cmd.Flags()
	f.StringVar(&zoneText, "zone", "", "`domain` of the content names, such as c.example.net")
	f.StringArrayVar(&keys.Groups, "group", nil, "`regexp` whose match ends a content's key; may be repeated")
	f.BoolVar(&keys.IgnoreQuery, "ignore-query", false, "leave the query out of a content's key")
	f.StringVar(&rulesFile, "rules", "", "the caches' rules `file`, for the URLs that it stores as one")
	f.StringVar(&secretFile, "secret-file", "", "`file` with the secret of the keyed hash")
	f.Uint8Var(&class, "class", 0, "the content's class")
	f.StringVar(&tag, "tag", "0", "the content's color tag, in binary `digits` with color 0 first")
	return cmd
}

func readSecret(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	text, err := readSmallFile(path)
	secret := strings.TrimSpace(string(text))
	if err == nil && secret == "" {
		return "", fmt.Errorf("%s is empty; put the controller's secret into it", path)
	}
	return secret, err
}

func nameAll(zone direct.Zone, keys address.Rules, stored *rules.Set, content address.Content, urls []string) (
	names []contentName, _ error,
) {
	namer, err := address.NewNamer(keys)
	if err != nil {
		return nil, err
	}
	for _, raw := range urls {
		url, err := address.Normalize(raw)
		if err != nil || url[0] == '/' {
			return nil, fmt.Errorf("%q is not an origin's URL; write it like https://origin.example/film.mp4", raw)
		}
		key, _ := stored.Key(url)
		name, err := namer.Name(key)
		if err != nil {
			return nil, err
		}
		content.Hash = name.Hash
		names = append(names, contentName{
			url, name.Key, zone.Name(address.DefaultSite.Addr(content), direct.OriginOf(url)),
		})
	}
	return names, nil
}
