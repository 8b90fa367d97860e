// Runs the prompts of a batch in groups, and decides what becomes of a prompt or a group that fails.
import { setImmediate as breathe } from 'node:timers/promises';
import { workerMayHaveCaused } from '../../jobs/blame.js';
import { CiphermaxError } from '../../support/errors.js';
import { type Listeners, warn } from '../../support/progress.js';
import { failureInTheClear, isAlarm, isPromptFault, isSizeFault } from './faults.js';
import type { BatchEngine, Group, GroupRun, Member } from './model.js';
import type { BatchProgress } from './progress.js';
import type { UsablePrompt } from './prompt.js';
import type { ResultFile, ResultLine } from './results.js';

export interface DriverSettings extends Pick<Listeners, 'onProgress'> {
  readonly engine: BatchEngine;
  readonly results: ResultFile;
  readonly progress: BatchProgress;
  /** The first failure that is no prompt's fault aborts it. */
  readonly stop: AbortController;
  readonly batchSize: number;
  /** How many groups run at once. */
  readonly atOnce: number;
  readonly isolate: boolean;
  readonly hasRemoteWorker: boolean;
}

export class BatchDriver {
  /** The prompts that alarms have left for a later run, and the first such alarm. */
  private held?: { readonly count: number; readonly alarm: CiphermaxError };

  constructor(private readonly settings: DriverSettings) {}

  /** Resolves when each prompt has its line. */
  async run(prompts: readonly UsablePrompt[]): Promise<void> {
    const { stop, atOnce } = this.settings;
    const groups = await this.formGroups(prompts);
    const waiting = groups.values();
    const drive = async (): Promise<void> => {
      for (const group of waiting) if (!stop.signal.aborted) await this.runGroup(group);
    };
    const drivers = Array.from({ length: Math.min(atOnce, groups.length) }, drive);
    await Promise.all(drivers.map((driver) => driver.catch((error: unknown) => stop.abort(error))));
    stop.signal.throwIfAborted();
    if (this.held) throw leftForLater(this.held.count, this.held.alarm);
  }

  /**
   * A group whose alarm rang in an earlier run goes again as it was, with its finished members too. If it were mixed
   * anew, each run would narrow down for the worker which prompt rings.
   */
  private async formGroups(prompts: readonly UsablePrompt[]): Promise<Group[]> {
    const { engine, results, batchSize, atOnce, isolate } = this.settings;
    const held = isolate ? [] : results.heldGroups.map((ids) => new Set(ids));
    const heldIds = new Set(held.flatMap((ids) => [...ids]));
    const members = await this.admit(prompts.filter(({ id }) => !results.has(id) || heldIds.has(String(id))));
    const fresh = members.filter(({ id }) => !heldIds.has(String(id)));
    const again = held
      .map((ids) => members.filter(({ id }) => ids.has(String(id))))
      .filter((group) => group.some(({ id }) => !results.has(id)))
      .flatMap((group) => engine.formGroups(group, group.length, 1));
    return [...engine.formGroups(fresh, batchSize, atOnce), ...again];
  }

  /** A prompt that cannot run gets its error line now. */
  private async admit(prompts: readonly UsablePrompt[]): Promise<Member[]> {
    const { engine, stop } = this.settings;
    const members: Member[] = [];
    for (const prompt of prompts) {
      // A large file takes long to tokenize, and the output's lock must be kept fresh meanwhile.
      await breathe();
      stop.signal.throwIfAborted();
      try {
        members.push(engine.admit(prompt));
      } catch (cause) {
        const error = failureInTheClear(cause);
        if (!isPromptFault(error)) throw error;
        await this.write({ id: prompt.id, error: error.message });
      }
    }
    return members;
  }

  private async runGroup(group: Group): Promise<void> {
    const { engine, stop } = this.settings;
    const run = engine.begin(group);
    const canBlame = !engine.failsTogether || group.length === 1;
    let failure: { readonly error: unknown } | undefined;

    const runPlace = async (members: Iterable<Member>, place: number): Promise<void> => {
      for (const member of members) {
        try {
          await this.runMember(run, member, place);
        } catch (error) {
          stop.signal.throwIfAborted();
          if (!canBlame) failure ??= { error };
          else if (isPromptFault(error)) await this.write({ id: member.id, error: error.message });
          else throw error;
        }
      }
    };
    await Promise.all(
      group.map((members, place) =>
        runPlace(members, place)
          .catch((error: unknown) => stop.abort(error))
          .finally(() => run.leave()),
      ),
    );
    stop.signal.throwIfAborted();
    if (!failure) return;
    const members = group.flatMap((place) => [...place]);
    await this.recover(members, failure.error);
  }

  private async runMember(run: GroupRun, member: Member, place: number): Promise<void> {
    const { results, progress, stop } = this.settings;
    const { id } = member;
    stop.signal.throwIfAborted();
    if (!results.has(id)) progress.begin(id);
    const answer = await run.answer(member, place, () => progress.step(id));
    await this.write({ id, ...answer });
  }

  /** After a failure that all running members of a group have shared. */
  private async recover(members: readonly Member[], error: unknown): Promise<void> {
    const { engine, results, progress, isolate, hasRemoteWorker, onProgress } = this.settings;
    const left = members.filter(({ id }) => !results.has(id));
    for (const { id } of left) progress.drop(id);
    if (!isAlarm(error) && !isSizeFault(error)) throw error;
    if (left.length === 0) return;
    if (!isolate && isAlarm(error)) {
      await results.hold(members.map(({ id }) => id));
      this.held = { count: (this.held?.count ?? 0) + left.length, alarm: this.held?.alarm ?? error };
      return warn(`The alarm rang in a group of ${members.length} prompts, which is left for a later run.`, onProgress);
    }
    // By claiming to be too small, a worker could have the group cut down until the prompt that rings is alone.
    if (hasRemoteWorker && workerMayHaveCaused(error) && !isolate) throw tooLargeForWorker(error, members.length);

    warn(`A group of prompts failed with ${error.code}, and runs again in smaller groups.`, onProgress);
    for (const half of engine.formGroups(left, Math.ceil(left.length / 2), 1)) await this.runGroup(half);
  }

  private async write(line: ResultLine): Promise<void> {
    const { results, progress } = this.settings;
    if (results.has(line.id)) return;
    await results.write(line);
    progress.finish(line.id);
  }
}

function tooLargeForWorker(cause: CiphermaxError, size: number): CiphermaxError {
  const remedy = `If the group of ${size} prompts was too large, run again with a lower --batch-size.`;
  return new CiphermaxError(cause.code, `${cause.message} ${remedy}`, { cause });
}

function leftForLater(count: number, alarm: CiphermaxError): CiphermaxError {
  const outcome = `${count} ${count > 1 ? 'prompts have' : 'prompt has'} no line yet, since the alarm rang in a group`;
  const remedy =
    'The same command runs that group again. With --isolate (`isolate`) it halves the group until the prompt that ' +
    'rings is alone, which shows the worker which one it is.';
  return new CiphermaxError('OUT_OF_RANGE', `${outcome}. ${remedy}\nThe alarm: ${alarm.message}`, { cause: alarm });
}
