package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"huecache/internal/protocol/pki"
)

const defaultCertificateDays = 825

type certFile struct {
	Identity string `json:"identity"`
	File     string `json:"file"`
	Written  bool   `json:"written"`
	Revoked  bool   `json:"revoked,omitempty"`
}

func certsCommand(e *env) *cobra.Command {
	var (
		dir    string
		nodes  []string
		days   int
		renew  bool
		revoke bool
	)
	cmd := &cobra.Command{
		Use:   "certs [ROLE/NAME...]",
		Short: "Create and revoke the certificates of the control channels",
		Long: `Create an authority, and one file for each program that holds its certificate and key.
Give each program its file with --cert, and keep authority.pem away from the nodes.
Files that exist are kept, so run it again when a node joins.

Roles are controller, switch, cache, admin and exchange. Without arguments it makes
controller/main and admin/main, besides a switch and a cache for each node.

--revoke voids every certificate so far of those that it names, in revoked.pem. Copy that
file beside each controller's certificate, and they hand it to the nodes within seconds.`,
		Example: "  huecache certs --dir certs --node tokyo --node osaka\n" +
			"  huecache certs --dir certs --renew cache/osaka\n" +
			"  huecache certs --dir certs --revoke --node osaka",
		RunE: func(_ *cobra.Command, args []string) error {
			life, err := certificateLife(days)
			if err != nil {
				return err
			}
			if revoke && len(args)+len(nodes) == 0 {
				return errors.New("say what to revoke, as ROLE/NAME or with --node")
			}
			if len(args) == 0 && !revoke {
				args = []string{"controller/main", "admin/main"}
			}
			for _, node := range nodes {
				args = append(args, "switch/"+node, "cache/"+node)
			}
			files, err := changeCerts(e, dir, args, life, renew, revoke)
			if err != nil {
				return err
			}
			return e.print(map[string]any{"certificates": files}, func(w io.Writer) {
				fmt.Fprintln(w, "IDENTITY\tFILE\tWRITTEN")
				for _, f := range files {
					fmt.Fprintf(w, "%q\t%s\t%t\n", f.Identity, f.File, f.Written)
				}
				if revoke {
					fmt.Fprintf(w,
						"\nTheir certificates so far are revoked. Copy %s beside each controller's certificate.\n",
						filepath.Join(dir, pki.RevokedFile))
				}
			})
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "certs", "`directory` of the authority and the files")
	cmd.Flags().StringArrayVar(&nodes, "node", nil,
		"make a switch's and a cache's file for the node of this `name` (repeatable)")
	cmd.Flags().IntVar(&days, "days", defaultCertificateDays, "how long the certificates last")
	cmd.Flags().BoolVar(&renew, "renew", false, "replace files that exist")
	cmd.Flags().BoolVar(&revoke, "revoke", false, "void the certificates so far; with --renew, also make new ones")
	return cmd
}

func certificateLife(days int) (time.Duration, error) {
	if days < 1 || days > 3650 {
		return 0, errors.New("--days must be from 1 to 3650")
	}
	return time.Duration(days) * 24 * time.Hour, nil
}

func changeCerts(e *env, dir string, identities []string, life time.Duration, renew, revoke bool) ([]certFile, error) {
	var ids []pki.Identity
	for _, text := range identities {
		id, err := pki.ParseIdentity(text)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	open := pki.OpenAuthority
	if revoke {
		open = pki.LoadAuthority
	}
	authority, err := open(dir)
	if err != nil {
		return nil, err
	}
	var files []certFile
	for _, id := range ids {
		_, err := os.Stat(authority.Path(id))
		exists := err == nil
		file := certFile{Identity: id.String(), File: authority.Path(id), Written: renew, Revoked: revoke}
		if revoke {
			if err := authority.Revoke(id); err != nil {
				return nil, err
			}
			if !exists {
				e.warn(fmt.Sprintf("%q has no file in %s; check that the name is right", id, dir))
			}
		} else if !exists || authority.Revoked(id) {
			file.Written = true
		}
		if file.Written {
			if _, err := authority.Issue(id, life); err != nil {
				return nil, err
			}
		}
		files = append(files, file)
	}
	return files, nil
}
