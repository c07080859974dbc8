package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/cache/peers"
)

func purgeCommand(e *env) *cobra.Command {
	var (
		node, tokenFile string
		prefix          bool
	)
	cmd := &cobra.Command{
		Use:   "purge URL",
		Short: "Remove an object, or all under a prefix, from every cache node",
		Long: `Ask one node to purge a URL. It logs the purge and passes it on, and the command
succeeds once every node has confirmed. A node that is down catches up before it serves
from its store again. The URL is the origin's, or a path of the default origin.`,
		Example: `  huecache purge --token-file token /logo.png
  huecache purge --cache https://tokyo.example --token-file token --prefix https://origin.example/videos/`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			token, err := readToken(tokenFile)
			if err != nil {
				return err
			}
			if token == "" {
				return errors.New("purging needs the node's token; give it with --token-file")
			}
			if !strings.Contains(node, "://") {
				node = "http://" + node
			}
			result, err := peers.RequestPurge(cmd.Context(), node, token, args[0], prefix)
			if err != nil {
				return err
			}
			err = e.print(result, func(w io.Writer) {
				fmt.Fprintf(w, "PURGED\tNODES\n%d\t%d\n", result.Purged, result.Nodes)
				if result.Sweeping {
					fmt.Fprintln(w, "The purge is in force. Any further objects are being removed in the background.")
				}
			})
			if err == nil && result.Pending != nil {
				err = fmt.Errorf("nodes %v have not confirmed; the purge is logged, and all but stock caches "+
					"carry it out when they are back", result.Pending)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&node, "cache", "http://127.0.0.1:8080", "client listener (`URL`) of any node")
	cmd.Flags().StringVar(&tokenFile, "token-file", "", "`file` with the node's token")
	cmd.Flags().BoolVar(&prefix, "prefix", false, "purge every URL that starts with this one")
	return cmd
}
