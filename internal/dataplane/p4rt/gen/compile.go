package main

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
)

const (
	compiler    = "p4c-bm2-ss"
	sourceFile  = "huecache.p4"
	programFile = "compiled/huecache.json"
	infoFile    = "compiled/huecache.p4info.txtpb"
	sumsFile    = "compiled/SHA256SUMS"
)

// compile returns the BMv2 program and the P4Info. A warning is an error.
func compile(dir string) (program, info []byte, err error) {
	tmp, err := os.MkdirTemp("", "p4c")
	if err != nil {
		return nil, nil, err
	}
	defer os.RemoveAll(tmp)
	// Every version of p4c takes .txt for the text format.
	programPath, infoPath := filepath.Join(tmp, "program.json"), filepath.Join(tmp, "info.txt")
	cmd := exec.Command(compiler, "--std", "p4-16", "--Werror", "-o", programPath, "--p4runtime-files", infoPath,
		sourceFile)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		return nil, nil, fmt.Errorf("%s: %w\n%s", compiler, err, output)
	}
	info, err = os.ReadFile(infoPath)
	if err != nil {
		return nil, nil, err
	}
	program, err = os.ReadFile(programPath)
	if err != nil {
		return nil, nil, err
	}
	var tree any
	if err := json.Unmarshal(program, &tree); err != nil {
		return nil, nil, err
	}
	dropSourceInfo(tree)
	program, err = json.MarshalIndent(tree, "", "\t")
	return append(program, '\n'), info, err
}

// dropSourceInfo removes what only BMv2's debugger reads. It holds the paths of
// the machine that compiled it, and changes with every line that moves.
func dropSourceInfo(tree any) {
	switch node := tree.(type) {
	case map[string]any:
		delete(node, "source_info")
		for _, child := range node {
			dropSourceInfo(child)
		}
	case []any:
		for _, child := range node {
			dropSourceInfo(child)
		}
	}
}

// sums lists the sources and the compiled files as sha256sum would.
func sums(dir string) ([]byte, error) {
	root := os.DirFS(dir)
	included, err := fs.Glob(root, "include/*.p4")
	if err != nil {
		return nil, err
	}
	var list []byte
	for _, name := range append(included, sourceFile, programFile, infoFile) {
		data, err := fs.ReadFile(root, name)
		if err != nil {
			return nil, err
		}
		list = fmt.Appendf(list, "%x  %s\n", sha256.Sum256(data), name)
	}
	return list, nil
}
