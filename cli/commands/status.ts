import type { Command } from 'commander';
import { shortDigest } from '../../queue/protocol.js';
import type { JobCounts, QueueStatus } from '../../queue/status.js';
import { addCommand, type CommandContext } from '../command.js';
import { requiredRedisOption } from '../options.js';
import { writeOutput } from '../../support/output-file.js';

export function registerStatus(program: Command, { signal }: CommandContext): void {
  addCommand(program, 'status', "show a queue's jobs, workers, models and latest failures", [
    'status --redis redis://localhost:6379',
  ])
    .addOption(requiredRedisOption())
    .option('--json', 'print it as JSON')
    .action(async ({ redis, json }: { redis: string; json?: boolean }) => {
      const { readStatus } = await import('../../queue/status.js');
      const status = await readStatus(redis, signal);
      await writeOutput(undefined, [`${json ? JSON.stringify(status) : describe(status)}\n`], signal);
    });
}

function describe({ redis, jobs, workers, models, failures }: QueueStatus): string {
  const mebibytes = (bytes: number): string => `${Math.round(bytes / 2 ** 20)} MiB`;
  const limit = redis.maxBytes ? `of ${mebibytes(redis.maxBytes)}` : 'with no limit';
  const counts = ({ waiting, active, failed }: JobCounts): string =>
    `${waiting} waiting, ${active} active, ${failed} failed`;
  return [
    `Redis ${redis.version} at ${redis.address}: ${mebibytes(redis.usedBytes)} used ${limit}`,
    `Jobs: ${counts(jobs)}`,
    `Workers: ${workers.length}`,
    ...workers.flatMap(({ host, pid, busy, device, models }) => [
      `  ${busy ? 'busy' : 'idle'}  ${host}, process ${pid}  ${device}`,
      ...models.map((digest) => `        model ${shortDigest(digest)}`),
    ]),
    ...(models.length > 0 ? [`Models: ${models.length}`] : []),
    ...models.map(
      ({ digest, workers, jobs }) => `  ${shortDigest(digest)}  workers: ${workers}  jobs: ${counts(jobs)}`,
    ),
    ...(failures.length > 0 ? ['Latest failures:'] : []),
    ...failures.map(({ at, job, code, message }) => `  ${at}  ${job}  ${code}: ${message}`),
  ].join('\n');
}
