package p4rt

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/dataplane/steer"
)

// missConfig has no acknowledgement timeout, so that repeats are reported: they
// are what tells a hot content from a cold one.
var missConfig = &pb.DigestEntry_Config{MaxTimeoutNs: int64(50 * time.Millisecond), MaxListSize: 128}

// EnsurePipeline installs the pipeline, which empties every table, unless the
// switch's cookie shows that it has it. It also turns miss reports on.
func (c *Client) EnsurePipeline(ctx context.Context) (installed bool, err error) {
	has, err := c.pipeline(ctx, pb.GetForwardingPipelineConfigRequest_COOKIE_ONLY)
	if err != nil && !errors.Is(err, ErrNoPipeline) {
		return false, err
	}
	if has.GetCookie().GetCookie() != pipeline().Cookie.Cookie {
		err := c.setPipeline(ctx, compiled())
		if status.Code(err) == codes.InvalidArgument {
			// An XDP switch of an earlier release takes only the P4Info that it knows.
			err = c.setPipeline(ctx, pipeline())
		}
		if err != nil {
			return false, fmt.Errorf("setting the pipeline: %w", err)
		}
		installed = true
	}
	refused, err := c.send(ctx, appendMessage(nil, writeRequestUpdates,
		&pb.Update{Type: pb.Update_INSERT, Entity: digestEntity(missConfig)}), 1)
	if err == nil && refused != nil && refused[0].code != codes.AlreadyExists {
		err = refused[0]
	}
	if err != nil {
		return installed, fmt.Errorf("turning miss reports on: %w", err)
	}
	return installed, nil
}

func (c *Client) setPipeline(ctx context.Context, config *pb.ForwardingPipelineConfig) error {
	return c.call(ctx, func(ctx context.Context) error {
		_, err := c.rpc.SetForwardingPipelineConfig(ctx, &pb.SetForwardingPipelineConfigRequest{
			DeviceId: c.device, ElectionId: c.election.proto(),
			Action: pb.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT, Config: config,
		})
		return err
	})
}

// Sizes returns how many entries each table holds, from the switch's own P4Info.
// It is 0 for a table that the switch lacks.
func (c *Client) Sizes(ctx context.Context) (sizes [steer.NumTables]int, err error) {
	has, err := c.pipeline(ctx, pb.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE)
	if err != nil {
		return sizes, err
	}
	if !slices.Equal(signature(withoutTaggedRoutes(has.P4Info)), signature(pipeline().P4Info)) {
		return sizes, errors.New("the switch runs another P4 program than this version of huecache has")
	}
	return sizesOf(has.P4Info), nil
}

func (c *Client) pipeline(
	ctx context.Context, part pb.GetForwardingPipelineConfigRequest_ResponseType,
) (has *pb.ForwardingPipelineConfig, err error) {
	err = c.call(ctx, func(ctx context.Context) error {
		answer, err := c.rpc.GetForwardingPipelineConfig(ctx,
			&pb.GetForwardingPipelineConfigRequest{DeviceId: c.device, ResponseType: part})
		has = answer.GetConfig()
		if err == nil && has.GetCookie() == nil && len(has.GetP4Info().GetTables()) == 0 {
			return ErrNoPipeline
		}
		return err
	})
	return has, err
}
